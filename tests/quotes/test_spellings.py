"""The same table, saved in other ways."""

import datetime

import pytest

from tests.quotes.chains import (
    CALLS,
    DATE,
    PLAIN,
    PLAIN_HEADER,
    PLAIN_ROW,
    QUOTES,
    SPOT,
    assert_chain,
    rows,
)


@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman"],
)
def test_encodings(read, encoding):
    assert_chain(read(PLAIN.replace("expiry", "Échéance").encode(encoding)))


@pytest.mark.parametrize(
    ("encoding", "word"), [("gbk", "行权价"), ("cp932", "権利行使価格"), ("cp1251", "Страйк")]
)
def test_code_pages_of_other_scripts(read, encoding, word):
    assert_chain(read(PLAIN.replace("strike", word).encode(encoding)))


@pytest.mark.parametrize("separator", [";", "\t", "|", ", ", "   "])
@pytest.mark.parametrize("newline", ["\r\n", "\r", "\r\r\n"])
def test_separators_and_line_ends(read, separator, newline):
    assert_chain(read(PLAIN.replace(",", separator).replace("\n", newline)))


@pytest.mark.parametrize(
    ("group", "mark"),
    [(",", "."), (".", ","), ("\u00a0", ","), ("\u202f", ","), ("'", "."), ("", ",")],
)
@pytest.mark.parametrize("dress", ["{}", "${}", "{} EUR"])
def test_decimal_marks_and_grouping(read, group, mark, dress):
    def number(value):
        return dress.format(f"{value:,}".translate({ord(","): group, ord("."): mark}))

    lines = [
        ";".join([str(q.days), q.cp, *map(number, (SPOT, q.strike, q.bid, q.ask))]) for q in QUOTES
    ]
    assert_chain(read("\n".join(["days;type;spot;strike;bid;ask", *lines])))


def test_three_decimals_follow_the_other_numbers(read):
    quotes = read("Strike;Price;Expiry\n100;3,25;45\n105;1,525;45\n", spot=100, type="call")
    assert list(quotes.ask) == [3.25, 1.525]


def test_undecidable_decimal_mark(read, refusal):
    text = "Strike;Price;Days\n100;3,250;45\n105;1,525;45\n"
    assert "--decimal" in refusal(text, spot=100, type="call")
    assert list(read(text, spot=100, type="call", decimal="comma").ask) == [3.25, 1.525]


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y/%m/%d", "%Y%m%d", "%y%m%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%y", "%d-%b-%Y", "%d%b%y"),
        *("%B %d, %Y", "%A %d %B %Y", "%Y-%b-%d", "%Y-%m-%dT16:00:00-04:00", "%m/%d/%Y 4:00 PM"),
        "%Y年%m月%d日",
    ],
)
def test_date_spellings(read, spelling):
    template = PLAIN_ROW.replace("{date}", f'"{{date:{spelling}}}"')
    template = template.replace("{q.expiry}", f'"{{q.expiry:{spelling}}}"')
    quotes = read(rows(PLAIN_HEADER, template))
    assert_chain(quotes)
    assert quotes.date == DATE


@pytest.mark.parametrize(
    "near",
    [
        "45764",
        "1744920000",
        "1744920000000",
        "17. April 2025",
        "17 avr. 2025",
        "17 de abril de 2025",
    ],
)
def test_numbers_and_languages_as_dates(read, near):
    assert_chain(read(PLAIN.replace("2025-04-17", near)))


def one_call(date, expiry, more=""):
    return f"date,expiry,type,strike,price,spot,note\n{date},{expiry},C,100,5,100,{more}\n"


@pytest.mark.parametrize(("order", "days"), [("dmy", [1, 29]), ("mdy", [31, 32])])
def test_day_against_month_is_asked(read, refusal, order, days):
    text = one_call("01/02/2025", "02/02/2025") + "01/02/2025,02/03/2025,C,100,6,100\n"
    assert "--date-order dmy|mdy" in refusal(text)
    assert list(365 * read(text, date_order=order).maturity) == pytest.approx(days)


@pytest.mark.parametrize(
    ("text", "expiry"),
    [
        (one_call("01/02/2025", "03/14/2025"), (2025, 3, 14)),
        (one_call("13/01/2025", "03/04/2025"), (2025, 4, 3)),
        (one_call("01.02.2025", "03.04.2025"), (2025, 4, 3)),
        (one_call("01/02/2025", "03/04/2025", "X250304C00100000"), (2025, 3, 4)),
        (one_call("01/02/2025", "03/05/2025", "91").replace("note", "dte"), (2025, 5, 3)),
    ],
)
def test_day_against_month_is_settled_by_the_file(read, text, expiry):
    assert read(text).expiry[0] == datetime.date(*expiry)


def test_two_digit_years_first_are_asked(read, refusal):
    text = one_call("25-03-14", "25-06-20")
    assert "--date-order dmy|ymd" in refusal(text)
    assert read(text, date_order="ymd").maturity[0] == 98 / 365


@pytest.mark.parametrize(
    ("header", "cell", "days"),
    [
        ("T", "0.25", 91.25),
        ("Expiry", "45", 45),
        ("maturity (years)", "1", 365),
        ("Days to Expiration", "1", 1),
        ("Tenor", "3M", 91.25),
        ("Restlaufzeit", "30 days", 30),
    ],
)
def test_times_to_expiry(read, header, cell, days):
    quotes = read(f"{header},strike,price\n{cell},100,4\n", spot=100, type="put")
    assert quotes.maturity[0] == pytest.approx(days / 365)


def test_days_against_years_is_asked(read, refusal):
    text = "Expiry,strike,price\n1,100,4\n2,100,6\n"
    assert "--column days=HEADER" in refusal(text, spot=100, type="put")
    assert list(read(text, spot=100, type="put", columns={"years": "expiry"}).maturity) == [1, 2]


@pytest.mark.parametrize(
    "mark", ["", "-", "--", "N/A", "NaN", "null", "#DIV/0!", "inf", "-99.99", "ca. 5"]
)
def test_marks_for_missing(read, mark):
    quotes = read(PLAIN.replace(f",{CALLS[0].ask}\n", f",{mark}\n"))
    assert_chain(quotes, QUOTES[1:])
    assert quotes.dropped == {"unpriced": 1}


def test_titles_units_and_totals_are_not_quotes(read):
    body = rows(PLAIN_HEADER + "\n,USD,,,USD,USD,USD", PLAIN_ROW)
    quotes = read(f"sep=,\nBid and ask by strike\n\n{body},,,,,,\nTotal,,,,99000,900,950\n")
    assert_chain(quotes)
    assert quotes.total == len(QUOTES)
    assert quotes.row[0] == 6
