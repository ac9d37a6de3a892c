"""The usual headers of each kind of column, the likeliest first, without case, spacing or unit."""

_USUAL = {
    "time": """
        arrival arrivaltime arrived arrivedat arrivaltimestamp timestamp vruexit qstart queuestart
        queuedat enqueued enqueuedat enqueuetime initiationtimestamp callstarted callstart
        callstarttime calltime time starttime start started startedat startdatetime datetime
        calldatetime timeofday createdat created received receivedat
    """,
    "date": "date calldate startdate arrivaldate day weekday",
    "wait": """
        wait waittime waitingtime qtime queuetime waited waiting waitlength waitduration queuewait
        queueduration timeinqueue queuewaittime timetoanswer speedofanswer delay ringtime
        ringduration
    """,
    "patience": "abandontime timetoabandon abandonedafter",
    "service": """
        handletime handlingtime handle service servicetime sertime servicelength serviceduration
        talktime talk talkduration talking billsec billed avgtalkduration
    """,
    "wrap": """
        wrapup wrapuptime wrap wraptime wrapupduration acw acwtime aftercallwork aftercallworktime
        aftercontactworkduration avgacw averageacw avgwrapup avgwraptime avgwrapuptime
        averagewrapuptime
    """,
    "hold": "holdtime hold holdduration avghold avgholdtime averageholdtime",
    "duration": "duration callduration length calllength totaltime totalduration",
    "answer": """
        answer answertime answeredat answertimestamp callanswered seenat seen servedat
        servicestart serstart connected connectedat connecttime timeanswered start starttime
        started startedat
    """,
    "end": """
        end endtime ended endedat endtimestamp callended callend leftat left serviceend serexit
        departure departuretime hanguptime disconnecttimestamp finished finishedat completedat
        finish finishtime
    """,
    "outcome": "outcome status result disposition calloutcome callstatus callresult",
    "served": "answered served handled isanswered wasanswered callsanswered callshandled",
    "abandoned": "abandoned abandon isabandoned wasabandoned callabandoned callsabandoned missed",
    "interval": """
        interval intervalstart period periodstart slot timeslot halfhour timeinterval hour from
    """,
    "volume": """
        offered callsoffered offeredcalls contactsoffered calls volume callvolume contacts
        forecast forecastcalls forecastvolume incomingcalls inboundcalls totalcalls numberofcalls
        arrivals chats
    """,
    "total": "totalhandletime totalhandlingtime totaltalktime",
    "aht": """
        aht avghandletime averagehandletime avghandlingtime averagehandlingtime forecastaht
        avgservicetime averageservicetime avgtalktime averagetalktime avgtalk avgduration att
    """,
}
USUAL_NAMES = {role: names.split() for role, names in _USUAL.items()}
