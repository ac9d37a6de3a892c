"""The usual headers of each kind of column, the likeliest first, without case, spacing or unit."""

import re
from collections.abc import Sequence

from sweep.tables.units import header_of

_USUAL = {
    "time": """
        arrival arrivaltime arrived arrivedat arrivaltimestamp timestamp vruexit qstart queuestart
        queuedat enqueued enqueuedat enqueuetime initiationtimestamp callstarted callstart
        callstarttime calltime time starttime start started startedat startdatetime datetime
        calldatetime timeofday createdat created received receivedat createdtime createdon
        creationtime opened openedat submitted submittedat
    """,
    "date": "date calldate startdate arrivaldate day weekday createddate dayofweek",
    "wait": """
        wait waittime waitingtime qtime queuetime waited waiting waitlength waitduration queuewait
        queueduration timeinqueue queuewaittime timetoanswer speedofanswer delay ringtime
        ringduration
    """,
    "patience": "abandontime timetoabandon abandonedafter",
    "service": """
        handletime handlingtime handle service servicetime sertime servicelength serviceduration
        talktime talk talkduration talking billsec billed avgtalkduration timespent worktime
    """,
    "wrap": """
        wrapup wrapuptime wrap wraptime wrapupduration acw acwtime aftercallwork aftercallworktime
        aftercontactworkduration avgacw averageacw avgwrapup avgwraptime avgwrapuptime
        averagewrapuptime totalwraptime totalwrapuptime totalacw totalacwtime
    """,
    "hold": "holdtime hold holdduration avghold avgholdtime averageholdtime totalholdtime",
    "duration": "duration callduration length calllength totaltime totalduration",
    "answer": """
        answer answertime answeredat answertimestamp callanswered seenat seen servedat
        servicestart serstart connected connectedat connecttime timeanswered start starttime
        started startedat firstresponsetime firstresponseat firstresponse firstrespondedat
        firstreplyat assignedat
    """,
    "end": """
        end endtime ended endedat endtimestamp callended callend leftat left serviceend serexit
        departure departuretime hanguptime disconnecttimestamp finished finishedat completedat
        finish finishtime resolutiontime resolvedtime resolvedat resolved solvedat closedtime
        closedat closed
    """,
    "outcome": "outcome status result disposition calloutcome callstatus callresult",
    "served": "answered served handled isanswered wasanswered callsanswered callshandled",
    "abandoned": """
        abandoned abandon isabandoned wasabandoned callabandoned callsabandoned missed abandons
        aban abn lost abandonment
    """,
    "interval": """
        interval intervalstart period periodstart slot timeslot halfhour timeinterval hour from
        slotstart startofinterval intervalbeginning bucket timebucket
    """,
    "volume": """
        offered callsoffered offeredcalls contactsoffered calls volume callvolume contacts
        forecast forecastcalls forecastvolume incomingcalls inboundcalls totalcalls numberofcalls
        arrivals chats presented inbound incoming tickets emails
    """,
    "total": "totalhandletime totalhandlingtime totaltalktime",
    "aht": """
        aht avghandletime averagehandletime avghandlingtime averagehandlingtime forecastaht
        avgservicetime averageservicetime avgtalktime averagetalktime avgtalk avgduration att
        avghandle averagehandle meanhandletime meanservicetime fcstaht expectedaht predictedaht
    """,
}
USUAL_NAMES = {role: names.split() for role, names in _USUAL.items()}
USUAL_NAMES["volume"] += [
    kind + noun
    for kind in ("fcst", "forecast", "forecasted", "expected", "predicted", "projected")
    for noun in ("calls", "contacts", "volume", "demand")
] + ["demand"]
COUNTS = ("volume", "served", "abandoned")
_KNOWN = {name for names in USUAL_NAMES.values() for name in names}
_SPANS = "interval|period|slot|half|quarter|hour|day|week|queue|skill|team|row"
_COUNTED = r"(sumof|numberof|noof|num|total|calls?|contacts|chats|tickets|qty|count)"


def plain_name(header: str, prefix: str = "") -> str:
    """Return the usual name within a header, as in ``calls.wait_time`` or ``Presented Qty``."""
    name = header_of(header).name
    ways = (
        header,
        header.removeprefix(prefix),
        re.sub(r"^.*\w[.:[](?=\w)|(?i:^\w+ of )", "", header),
    )
    if found := next((x for way in ways if (x := header_of(way).name) in _KNOWN), None):
        return found
    bare = re.sub(rf"^{_COUNTED}+|{_COUNTED}+$", "", name)
    return bare if any(bare in USUAL_NAMES[role] for role in COUNTS) else name


def shared_prefix(headers: Sequence[str]) -> str:
    """Return the words with which every header starts."""
    starts = (headers[0][: found.end()] for found in re.finditer(r"[\W_]", headers[0]))
    return max((x for x in starts if all(y.startswith(x) for y in headers)), key=len, default="")


def is_usual(header: str) -> bool:
    return plain_name(header) in _KNOWN


def is_share(header: str) -> bool:
    """Tell whether a header speaks of a percentage, as ``% Answered`` does."""
    return bool(re.search(r"(?i)%|percent|pct|(abandon\w*|answer\w*)[ _]?rat(e|io)", header))


def is_average(header: str) -> bool:
    """Tell whether a time is that of one call. A time per interval is not."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[^\w/]|_", " ", header).lower()
    each = rf"\bper +(?!{_SPANS}| )[a-z]{{3}}|(per|/ *)(call|contact|chat|ticket)"
    return bool(re.search(f"aht|avg|average|mean|{each}", words))


def is_total_time(header: str) -> bool:
    """Tell whether a time is that of all calls together. A ``Total AHT`` is still an average."""
    return bool(re.search("(?i)total|(?<![a-z])sum(?![a-z])", header)) and not is_average(header)


def is_all_queues(cell: str) -> bool:
    """Tell whether the name of a queue stands for the sum of the others."""
    kinds = "queue|skill|team|group|channel|site|line|call"
    return bool(re.fullmatch(rf"(?i)\W*((over)?all|total)([ _]({kinds})s)?\W*", cell))


def share_name(header: str) -> str:
    return plain_name(re.sub(r"(?i)percent(age)?|pct|rate|ratio", "", header))
