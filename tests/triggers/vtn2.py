"""An OpenADR 2.0b VTN that sends the XML it is given, and checks all that it gets against the schema."""

import threading
from collections import deque
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from xml.sax.saxutils import escape

from lxml import etree

from curtaild.triggers.openadr import xml2
from harness.timing import T0

KILOWATTS = (
    "<power:powerReal><power:itemDescription>RealPower</power:itemDescription><power:itemUnits>W</power:itemUnits>"
    "<scale:siScaleCode>k</scale:siScaleCode><power:powerAttributes><power:hertz>50</power:hertz>"
    "<power:voltage>230</power:voltage><power:ac>true</power:ac></power:powerAttributes></power:powerReal>"
)
PER_KWH = (
    "<oadr:currencyPerKWh><oadr:itemDescription>currencyPerKWh</oadr:itemDescription>"
    "<oadr:itemUnits>USD</oadr:itemUnits><scale:siScaleCode>none</scale:siScaleCode></oadr:currencyPerKWh>"
)


def tags(**values):
    """`ei_venID="a"` is `<ei:venID>a</ei:venID>`. The values are XML."""
    return "".join(
        f"<{(name := key.replace('_', ':', 1).replace('_', '-'))}>{value}</{name}>" for key, value in values.items()
    )


def length(minutes):
    return tags(xcal_duration=f"PT{minutes}M")


def start_at(minute, zone="Z"):
    return tags(xcal_dtstart=tags(xcal_date_time=xml2.stamp_of(T0 + 60 * minute).replace("Z", zone)))


def signal(value=1, name="SIMPLE", kind="level", item="", starts=(None,), minutes=60, target=""):
    intervals = "".join(
        tags(
            ei_interval=("" if start is None else start_at(start))
            + tags(xcal_duration=length(minutes), ei_signalPayload=tags(ei_payloadFloat=tags(ei_value=value)))
        )
        for start in starts
    )
    named = tags(ei_signalName=name, ei_signalType=kind, ei_signalID=name)
    return tags(ei_eiEventSignal=tags(strm_intervals=intervals) + (target and tags(ei_eiTarget=target)) + named + item)


def dispatch(kind, kw):
    return signal(kw, "LOAD_DISPATCH", kind, KILOWATTS)


def event(
    name="e", signals=None, target="", number=0, priority=0, status="active", start=None, minutes=60, context="urn:a"
):
    about = tags(
        ei_eventID=escape(name),
        ei_modificationNumber=number,
        ei_priority=priority,
        ei_eiMarketContext=tags(emix_marketContext=context),
        ei_createdDateTime=xml2.stamp_of(T0),
        ei_eventStatus=status,
    )
    period = tags(xcal_properties=(start or start_at(0)) + tags(xcal_duration=length(minutes)), xcal_components="")
    content = tags(
        ei_eventDescriptor=about, ei_eiActivePeriod=period, ei_eiEventSignals=signals or signal(), ei_eiTarget=target
    )
    return tags(oadr_oadrEvent=tags(ei_eiEvent=content, oadr_oadrResponseRequired="always"))


def outcome(code=200):
    return tags(ei_eiResponse=tags(ei_responseCode=code, pyld_requestID="r"))


def distribute(*events):
    return tags(oadr_oadrDistributeEvent=tags(pyld_requestID="q", ei_vtnID="VTN") + "".join(events))


def create_report(name, specifier, point, back_minutes=0, reading="Summed"):
    asked = tags(
        ei_reportSpecifierID=specifier,
        xcal_granularity=length(0),
        ei_reportBackDuration=length(back_minutes),
        ei_specifierPayload=tags(ei_rID=point, ei_readingType=reading),
    )
    request = tags(oadr_oadrReportRequest=tags(ei_reportRequestID=name, ei_reportSpecifier=asked))
    return tags(oadr_oadrCreateReport=tags(pyld_requestID="q") + request)


def payload(message):
    spaces = " ".join(f'xmlns:{prefix}="{name}"' for prefix, name in xml2.NAMESPACES.items())
    data = f"<oadr:oadrPayload {spaces}>{tags(oadr_oadrSignedObject=message)}</oadr:oadrPayload>".encode()
    xml2.schema().assertValid(etree.fromstring(data))
    return data


class Vtn2(ThreadingHTTPServer):
    """It registers a VEN only once, unless that comes back with its ids."""

    daemon_threads = True

    def __init__(self, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"http{'s' if tls else ''}://127.0.0.1:{self.server_port}/OpenADR2/Simple/2.0b"
        self.events, self.queue, self.received, self.failing = [], deque(), [], None
        self.registered = False

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def got(self, name):
        return [each for each in list(self.received) if xml2.name_of(each) == name]

    def answer(self, message):
        name = xml2.name_of(message)
        if name in ("oadrQueryRegistration", "oadrCreatePartyRegistration"):
            creates = name == "oadrCreatePartyRegistration"
            again = creates and self.registered and xml2.text(message, "registrationID") != "007"
            self.registered |= creates
            ids = tags(ei_registrationID="007", ei_venID="0001") if creates and not again else ""
            transports = tags(oadr_oadrTransport=tags(oadr_oadrTransportName="simpleHttp"))
            profiles = tags(oadr_oadrProfile=tags(oadr_oadrProfileName="2.0b", oadr_oadrTransports=transports))
            rest = tags(ei_vtnID="VTN", oadr_oadrProfiles=profiles)
            return tags(oadr_oadrCreatedPartyRegistration=outcome(452 if again else 200) + ids + rest)
        if name == "oadrRequestEvent":
            return distribute(*self.events)
        if name == "oadrPoll" and self.queue:
            return self.queue.popleft()
        return tags(oadr_oadrResponse=outcome())


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_POST(self):
        vtn, body = self.server, self.rfile.read(int(self.headers["Content-Length"]))
        xml2.schema().assertValid(etree.fromstring(body))
        message = xml2.message_in(body)
        fails = vtn.failing in ("all", xml2.name_of(message))
        vtn.received.append(etree.Element("failed") if fails else message)
        data = b"" if fails else payload(vtn.answer(message))
        self.send_response(503 if fails else 200)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)
