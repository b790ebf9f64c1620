"""Notices hold whatever was guessed or left out, and nothing that a file plainly states."""

import pytest

from tests.quotes.chains import DATE, PLAIN, PLAIN_HEADER, PLAIN_ROW, SPOT, pairs, rows

TERMS = "{q.cp},{q.strike},{q.bid},{q.ask}"
UNDATED = rows("expiry,type,strike,bid,ask", "{q.expiry}," + TERMS)


def test_a_plain_file_has_none(read):
    assert read(rows(PLAIN_HEADER + ",volume", PLAIN_ROW + ",1")).notices == ()
    assert read(UNDATED, date=DATE, spot=SPOT).notices == ()


CASES = {
    "dropped 1 repeated": PLAIN + PLAIN.splitlines()[1],
    "not quotes: 26": PLAIN + "Total,,,,,1,2",
    "decimal comma": PLAIN.replace(",", ";").replace(".", ","),
    "cp1252": PLAIN.replace("expiry", "échéance").encode("cp1252"),
    "read month first": PLAIN.replace(str(DATE), "03/14/2025"),
    "from 'timestamp'": PLAIN.replace("date", "timestamp"),
    "strike: 'X'": PLAIN.replace("strike", "X"),
    "as both bid and ask": PLAIN.replace("bid,ask", "volume,last"),
    "multiplied by 0.001": rows(PLAIN_HEADER, PLAIN_ROW.replace("strike}", "strike}000")),
    f"{DATE}, from line 1": f"As of {DATE}\n{UNDATED}",
    "5010.25, from line 1": f"Last: {SPOT}\nAs of {DATE}\n{UNDATED}",
    "carried down": PLAIN.replace(f"\n{DATE}", "\n").replace("\n", f"\n{DATE}", 1),
    "judging by its values": rows("T,type,strike,bid,ask", "{q.days}," + TERMS),
    "calls are on the left": pairs(
        "days,bid,ask,strike,bid,ask", "{c.days},{c.bid},{c.ask},{c.strike},{p.bid},{p.ask}"
    ),
}


@pytest.mark.parametrize("words", CASES)
def test_what_is_guessed_or_left_out(read, words):
    quotes = read(CASES[words])
    assert any(words in line for line in quotes.notices)
    assert quotes.notices == tuple(line for line in quotes.report if line in quotes.notices)
