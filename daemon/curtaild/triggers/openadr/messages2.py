"""The messages that a 2.0b VEN sends."""

import uuid
from typing import Any, NamedTuple

from curtaild.triggers.openadr.registration2 import Registration
from curtaild.triggers.openadr.settings import OpenAdr2
from curtaild.triggers.openadr.telemetry2 import KEPT_S, LONGEST_PERIOD_S, STATUS, USAGE, Point
from curtaild.triggers.openadr.v2 import Code
from curtaild.triggers.openadr.xml2 import Element, node, optional, stamp_of

_REPORT_NAMES = {USAGE: "TELEMETRY_USAGE", STATUS: "TELEMETRY_STATUS"}


class Answer(NamedTuple):
    """To one event."""

    event_id: str
    modification: int
    opts_in: bool
    code: Code = Code.OK
    why: str = "OK"


def _request_id() -> Element:
    return node("pyld:requestID", uuid.uuid4().hex)


def _outcome(request_id: str, code: Code, why: str) -> list[Element]:
    described = node("ei:responseDescription", why[:500])
    return [node("ei:responseCode", int(code)), described, node("pyld:requestID", request_id)]


def _response(request_id: str, code: Code = Code.OK, why: str = "OK") -> Element:
    return node("ei:eiResponse", _outcome(request_id, code, why))


def _duration(name: str, seconds: int) -> Element:
    return node(name, node("xcal:duration", f"PT{seconds}S"))


def _start(seconds: int) -> Element:
    return node("xcal:dtstart", node("xcal:date-time", stamp_of(seconds)))


def _event(event_id: str, modification: int) -> Element:
    return node("ei:qualifiedEventID", node("ei:eventID", event_id), node("ei:modificationNumber", modification))


def query_registration() -> Element:
    return node("oadr:oadrQueryRegistration", _request_id())


def create_registration(known: Registration, settings: OpenAdr2) -> Element:
    return node(
        "oadr:oadrCreatePartyRegistration",
        _request_id(),
        optional("ei:registrationID", known.registration_id),
        optional("ei:venID", known.ven_id),
        node("oadr:oadrProfileName", "2.0b"),
        node("oadr:oadrTransportName", "simpleHttp"),
        node("oadr:oadrReportOnly", False),
        node("oadr:oadrXmlSignature", settings.sign_messages),
        node("oadr:oadrVenName", settings.ven_name),
        node("oadr:oadrHttpPullModel", True),
    )


class Messages(NamedTuple):
    """Those of a VEN that is registered."""

    ven_id: str | None

    @property
    def _ven(self) -> Element:
        return node("ei:venID", self.ven_id)

    def poll(self) -> Element:
        return node("oadr:oadrPoll", self._ven)

    def response(self, request_id: str, code: Code = Code.OK, why: str = "OK") -> Element:
        return node("oadr:oadrResponse", _response(request_id, code, why), self._ven)

    def cancelled_registration(self, request_id: str, registration_id: str, code: Code) -> Element:
        outcome = _response(request_id, code, "OK" if code is Code.OK else "that is not our registration")
        return node(
            "oadr:oadrCanceledPartyRegistration", outcome, node("ei:registrationID", registration_id), self._ven
        )

    def request_events(self) -> Element:
        return node("oadr:oadrRequestEvent", node("pyld:eiRequestEvent", _request_id(), self._ven))

    def created_events(self, request_id: str, answers: list[Answer]) -> Element:
        responses = [
            node(
                "ei:eventResponse",
                _outcome(request_id, own.code, own.why),
                _event(own.event_id, own.modification),
                node("ei:optType", "optIn" if own.opts_in else "optOut"),
            )
            for own in answers
        ]
        content = node("pyld:eiCreatedEvent", _response(""), node("ei:eventResponses", responses), self._ven)
        return node("oadr:oadrCreatedEvent", content)

    def create_opt(self, opt: dict[str, Any]) -> Element:
        return node(
            "oadr:oadrCreateOpt",
            node("ei:optID", opt["id"]),
            node("ei:optType", "optOut" if opt["out"] else "optIn"),
            node("ei:optReason", "overrideStatus" if opt["out"] else "participating"),
            self._ven,
            node("ei:createdDateTime", stamp_of(opt["time"])),
            _request_id(),
            _event(opt["event"], opt["modification"]),
            node("ei:eiTarget"),
        )

    def register_reports(self, points: list[Point], interval_s: int, now: int, answering: str | None = None) -> Element:
        reports = [
            node(
                "oadr:oadrReport",
                _duration("xcal:duration", KEPT_S),
                [self._description(point, interval_s) for point in points if point.specifier == specifier],
                node("ei:reportRequestID", answering or "0"),
                node("ei:reportSpecifierID", specifier),
                node("ei:reportName", f"METADATA_{name}"),
                node("ei:createdDateTime", stamp_of(now)),
            )
            for specifier, name in _REPORT_NAMES.items()
        ]
        asked = optional("ei:reportRequestID", answering)
        return node("oadr:oadrRegisterReport", _request_id(), reports, self._ven, asked)

    def _description(self, point: Point, interval_s: int) -> Element:
        kilo, item = node("scale:siScaleCode", "k"), None
        if point.quantity == "kw":
            # The schema demands these of any power. 0 is its way of saying that they are not known.
            attributes = [node("power:hertz", 0), node("power:voltage", 0), node("power:ac", True)]
            named = [node("power:itemDescription", "RealPower"), node("power:itemUnits", "W")]
            item = node("power:powerReal", named, kilo, node("power:powerAttributes", attributes))
        elif point.quantity == "kwh":
            named = [node("power:itemDescription", "RealEnergy"), node("power:itemUnits", "Wh")]
            item = node("power:energyReal", named, kilo)
        is_status = point.specifier == STATUS
        reading = "x-notApplicable" if is_status else "Summed" if point.customer is None else "Direct Read"
        return node(
            "oadr:oadrReportDescription",
            node("ei:rID", point.id),
            node("ei:reportDataSource", self._ven if point.customer is None else node("ei:resourceID", point.customer)),
            node("ei:reportType", "x-resourceStatus" if is_status else "usage"),
            item,
            node("ei:readingType", reading),
            node(
                "oadr:oadrSamplingRate",
                node("oadr:oadrMinPeriod", f"PT{60 if is_status else interval_s}S"),
                node("oadr:oadrMaxPeriod", f"PT{LONGEST_PERIOD_S}S"),
                node("oadr:oadrOnChange", False),
            ),
        )

    def registered_reports(self, request_id: str) -> Element:
        """We ask for none of the VTN's."""
        return node("oadr:oadrRegisteredReport", _response(request_id), self._ven)

    def pending_reports(self, name: str, request_id: str, pending: list[str], code: Code, why: str) -> Element:
        """`name` is oadrCreatedReport or oadrCanceledReport."""
        listed = node("oadr:oadrPendingReports", [node("ei:reportRequestID", each) for each in pending])
        return node(f"oadr:{name}", _response(request_id, code, why), listed, self._ven)

    def update_report(self, report: dict[str, Any]) -> Element:
        values = sorted(report["values"], key=lambda value: value["start"])
        content = node(
            "oadr:oadrReport",
            _start(values[0]["start"]),
            node("strm:intervals", list(map(_interval, values))),
            node("ei:reportRequestID", report["request"]),
            node("ei:reportSpecifierID", report["specifier"]),
            node("ei:reportName", _REPORT_NAMES[report["specifier"]]),
            node("ei:createdDateTime", stamp_of(report["time"])),
        )
        return node("oadr:oadrUpdateReport", _request_id(), content, self._ven)


def _interval(value: dict[str, Any]) -> Element:
    if "online" in value:
        state = [node("oadr:oadrOnline", value["online"]), node("oadr:oadrManualOverride", value["overridden"])]
        payload = node("oadr:oadrPayloadResourceStatus", state)
    else:
        payload = node("ei:payloadFloat", node("ei:value", value["value"]))
    quality = optional("oadr:oadrDataQuality", value.get("quality"))
    return node(
        "ei:interval",
        _start(value["start"]),
        _duration("xcal:duration", value["seconds"]) if value["seconds"] else None,
        node("oadr:oadrReportPayload", node("ei:rID", value["id"]), payload, quality),
    )
