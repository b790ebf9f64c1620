"""What a column's header says that the column means.

A header is split into words and each word is mapped to a concept, so that `cBidPx`, `C_BID` and
`Call bid price` all come to {call, bid, price}. The set of concepts gives the meaning.
"""

import functools
import re
from typing import NamedTuple

from ._numbers import CURRENCIES, is_missing
from ._text import Cell, clean, fold

_WORDS = {
    "call": "c call calls ce 看涨 认购 認購 買權",
    "put": "p put puts pe 看跌 认沽 認沽 賣權",
    "strike": "k strike strikes strk striking basispreis ausubungspreis "
    "ausuebungspreis uitoefenprijs losenpris 行权价 行权价格 执行价 執行價 行使價 履約價 "
    "権利行使価格 страйк",
    "exercise": "exercise exercice ejercicio esercizio exercicio ausubung ausubungsart",
    "bid": "bid bids buy geld geldkurs achat acheteur demande compra denaro "
    "bied kauf kop 买价 买入价 买一价 買價 買入價 買気配 покупка",
    "ask": "ask asks asked offer ofr sell brief briefkurs vente vendeur offre "
    "venta venda lettera laat verkauf salj 卖价 卖出价 卖一价 賣價 賣出價 売気配 продажа",
    "price": "price prices px pr prc pric premium preis kurs prix cours prime "
    "precio prima prezzo preco prijs pramie value level 价格 цена",
    "mid": "mid midpoint middle mitte",
    "mark": "mark",
    "settle": "settle settlement settlem settl sett sttlm abrechnungspreis abrechnung "
    "compensation compens 结算价 結算價",
    "close": "close closing cls schluss schlusskurs cloture cierre 收盘价 收盤價",
    "last": "last latest ltp letzter senast dernier ultimo 最新价",
    "expiry": "exp expiry expiration expire expires expir expiring exdate "
    "xpry mat maturity maturities verfall verfalls falligkeit faelligkeit "
    "echeance maturite vencimiento vencimento scadenza expiratie slutdag 到期日 満期日 "
    "экспирация",
    "term": "t tau ttm tte tenor term laufzeit restlaufzeit",
    "days": "days day dte dtm tage jours dias giorni",
    "weeks": "weeks",
    "months": "months monate mois",
    "years": "years year yrs yte yearfrac jahre annees",
    "date": "date dt datum fecha data tag termin stichtag today asof 日期 日付 дата",
    "time": "time zeit uhrzeit heure hora",
    "stamp": "timestamp stamp datetime unix unixtime epoch readtime ts updated update",
    "quote": "event recv quote quoted snapshot valuation pricing observation "
    "business biz handels cotation",
    "saved": "download downloaded creation created export",
    "trade": "trade trading traded trad sale 交易",
    "underlying": "underlying underlier und undl undrlyg stock stk basiswert jacent subyacente "
    "sottostante asset base share s 标的",
    "spot": "spot kassakurs ref reference",
    "index": "index idx",
    "type": "type typ tp tipo right cp pc flag kind art 类型 тип",
    "style": "style",
    "name": "symbol symb sym ticker tckr root name act",
    "am": "am",
    "filler": "the of this to in at as until till on is for per de d du la des sous bis best "
    "option options opt optn contract market current active highest lowest across all exchanges "
    "unadj unadjusted raw times calendar remaining left daily utc x y tagl taglicher "
    "期权 合约 最佳 最後 " + CURRENCIES,
    "late": "eod adj adjusted",  # such a column gives way to the plain one
    # A header with one of these is about something other than a quote's terms or price.
    "other": "size sz qty quantity amount volume vol vols volatility iv implied interest oi "
    "change chg chng net pct percent distance spread delta gamma vega theta rho exchange exch "
    "id count open high low prev previous yield rate dividend div earnings theo theoretical "
    "model code condition forward future multiplier ratio moneyness log intrinsic extrinsic "
    "volumen anzahl menge stuck taille quantite volatilitat volatilite ex orders total "
    "lots lot contracts depth qte",
}
_CONCEPTS = {fold(word): concept for concept, words in _WORDS.items() for word in words.split()}
_SHORT_PARTS = {"to", "of", "in", "is", "px", "dt", "iv", "sz", "cp", "id", "am"}
# Expiries whose words alone would suggest a dividend's date or the latest trade's.
_OTHER_EXPIRY = re.compile(
    "exdate|lasttradingda(y|te)|letzterhandelstag|(lasttradedateor)?contractmonth"
    "|(exercise|contract|end|delivery)date"
)
_PRICES = ("mid", "mark", "settle", "close", "last")
# The ranks of a header with a word that is not known, and of one that only says "call" or "put".
UNSURE = 4
SIDE_ONLY = 12
_VOL = re.compile(
    r"(?<![a-z])(?:(?:impl(?:ied|icite)?|imp|black|bs)[\W_]*)?"
    r"(?:volatilit(?:y|ies|at|e)|vols?|iv(?:ol)?|sigma)(?![a-z])|implied(?=\W*$)|%|\bpct\b"
)
_UNITS = ("years", "days", "months", "weeks")


class Label(NamedTuple):
    """A column's meaning. Among columns of one meaning and side, the lowest rank is used."""

    meaning: str
    rank: int = 0
    side: str | None = None


def _may_join(word: str) -> bool:
    """Whether a word is distinctive enough to be looked for inside a longer one."""
    return len(word) > 2 or word in _SHORT_PARTS or not word.isascii()


@functools.lru_cache(maxsize=4096)
def _split(word: str, start: bool = True) -> tuple[str, ...] | None:
    """Known words that were run together, as in `timetomaturity` or `cbidpx`."""
    if word in _CONCEPTS and (start or _may_join(word)):
        return (word,)
    for cut in range(min(len(word) - 1, 16), 0, -1):
        head = word[:cut]
        known = head in _CONCEPTS and (_may_join(head) or start and head in "cp")
        if known and (rest := _split(word[cut:], False)):
            return (head, *rest)
    return None


def _concepts(header: str) -> set[str]:
    concepts = {"other"} if "%" in header else set()
    # "(p)" is pence, not a put.
    text = fold(re.sub(r"(?<=[a-z])(?=[A-Z])|\(p\)", " ", header))
    text = re.sub(r"\b(bid|ask)([cp])\b", r"\1 \2", text)
    # A letter lost to the wrong encoding must not cut a word into shorter, known ones.
    for word in re.findall(r"(?:[^\W\d_]|\ufffd)+", text):
        parts = _split(word[:60])
        concepts |= {_CONCEPTS[part] for part in parts} if parts else {"unknown"}
    return concepts - {"filler"}


def side_in(name: str) -> str | None:
    """The one side that a name such as "putExpDateMap" or "CE" mentions."""
    sides = _concepts(name) & {"call", "put"}
    return sides.pop() if len(sides) == 1 else None


def _underlying(words: set[str]) -> Label | None:
    if "unknown" in words:
        return None
    if "name" in words:
        return Label("root", 1)
    if quoted := words & {"bid", "ask"}:
        return Label(f"spot_{quoted.pop()}", "late" in words)
    if "price" in words:
        words = words - {"trade"}
    if words == {"index"} or words - {"underlying", "spot", "index", "price", "late", *_PRICES}:
        return None
    # A crypto exchange's "underlying" is each expiry's future, and its "index" is the spot.
    rank = 0 if "spot" in words else 2 if "index" in words else 4 if len(words) > 1 else 6
    return Label("spot", rank + ("late" in words))


def may_be_code(header: str, cells: list[Cell]) -> bool:
    """Whether plain digits under a header like "Underlying" could be tickers, and not prices."""
    texts = (clean(cell) for cell in cells if not is_missing(cell))
    digits = all(re.fullmatch(r"\d+(\.0)?", text) for text in texts)
    return digits and _concepts(clean(header)) == {"underlying"}


def _timing(words: set[str]) -> Label | None:
    # Beside the time of the bid or of the last quote, a "trade date" is that of the last trade.
    when = words & {"date", "time", "stamp"}
    if when and words - when in ({"bid"}, {"ask"}, {"last", "quote"}):
        return Label("date", 2)
    if words & {"price", "type", "style", "name", "bid", "ask", *_PRICES}:
        return Label("date", 1) if words == {"date", "price"} else None
    unit = next((unit for unit in _UNITS if unit in words), None)
    if words & {"expiry", "term"}:
        if unit:
            return Label(unit, ("unknown" in words) + 2 * bool(words & {"trade", "quote"}))
        return Label(
            "expiry", ("date" not in words) + ("stamp" in words) + 3 * ("unknown" in words)
        )
    if "unknown" in words:
        return None
    if unit:
        return Label(unit, 1) if words <= {unit, "time"} else None
    if words & {"date", "stamp"} or words - {"quote"} == {"time"}:
        rank = 0 if "quote" in words else 3 if "trade" in words else 1
        if words == {"time"}:
            return Label("clock")
        return Label("date", 8 if "saved" in words else rank + 4 * ("date" not in words))
    return None


def _meaning(words: set[str]) -> Label | None:
    unsure = UNSURE * ("unknown" in words) + ("late" in words)
    if "other" in words:
        return None
    if words == {"am", "settle"}:
        return Label("series")
    if "strike" in words or words == {"exercise", "price"}:
        return (
            Label("strike", unsure)
            if words <= {"strike", "price", "unknown", "exercise", "late"}
            else None
        )
    if words & {"underlying", "spot", "index"} and not words & {"date", "time", "stamp"}:
        return _underlying(words)
    if words & {"expiry", "term", "date", "time", "stamp", *_UNITS}:
        return _timing(words)
    if words & {"style", "exercise"}:
        return Label("exercise")
    if "type" in words:
        # A settlement type can be C for cash or P for physical.
        return None if "settle" in words else Label("type", words != {"type"})
    if "name" in words:
        return Label("root") if words == {"name"} else None
    if words - {"price"} == {"bid", "ask"}:
        return Label("pair")
    if (quoted := words & {"bid", "ask"}) and "mid" not in words:
        return Label(quoted.pop(), unsure) if len(quoted) == 1 else None
    if unsure < UNSURE and (words & {"price", *_PRICES} or words == {"quote"}):
        ranks = {"mid": 0, "mark": 2, "settle": 4, "close": 8, "last": 10, "trade": 10}
        return Label("price", unsure + min((ranks[w] for w in words & set(ranks)), default=6))
    return None


@functools.lru_cache(maxsize=4096)
def label(header: str) -> Label | None:
    """The meaning of a header, or None if the column is of no use or not understood."""
    header = clean(header)
    if fold(header) == "price~":
        # The tilde marks a delayed price, which screeners give for the underlying.
        return Label("spot", 8)
    if fold(header) == "x":
        return Label("strike", 8)
    if re.fullmatch(r"t[ _]date|as[ _-]?of", fold(header)):
        return Label("date", 1)
    if re.fullmatch(r"last[ _]?updated?([ _]?(dt|date|at))?", fold(header)):
        return Label("date", 6)
    if _OTHER_EXPIRY.fullmatch(re.sub(r"[\W_]", "", fold(header))):
        return Label("expiry", 2)
    # After a join, this is the second table's price, and not the option's right.
    joined = label(header.removesuffix("_right")) if header.endswith("_right") else None
    if joined and joined.meaning in ("bid", "ask", "price"):
        return joined
    words = _concepts(header)
    sides = words & {"call", "put"}
    if len(sides) == 2:
        return Label("type") if words <= {"call", "put", "type", "unknown"} else None
    side = sides.pop() if sides else None
    if side and words == {side}:
        # A column headed "Call" holds prices, symbols or flags: its cells tell which.
        return Label("price", SIDE_ONLY, side)
    found = _meaning(words - {"call", "put"})
    if found and found.meaning in ("bid", "ask", "price") and "value" in fold(header):
        # A value may be the price, but also the turnover or a position's worth.
        found = found._replace(rank=found.rank + (5 if found.meaning == "price" else 1))
    return found and found._replace(side=side)


def vol_label(header: str) -> Label | None:
    """In a file of implied volatilities, the column that stands for a price, or the forward."""
    text = fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", clean(header)))
    if re.fullmatch(r"(forward|fwd|future)s?([\W_]*(price|px|level))?|f", text):
        return Label("forward")
    rest, found = _VOL.subn(" ", re.sub(r"^(call|put|bid|ask|mid|mark)", r"\1 ", text))
    words = _concepts(rest)
    if found == text.count("%") or words - {"call", "put", "bid", "ask", "quote", *_PRICES}:
        return None
    side = side_in(rest)
    quoted = [word for word in ("bid", "ask") if word in words]
    plain = not re.search("imp|iv|volatilit|sigma", text)  # a bare "vol" may be a volume
    return Label(quoted[0] if len(quoted) == 1 else "price", UNSURE * plain, side)
