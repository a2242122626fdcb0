"""What operators can ask and order, whether it comes over HTTP or the control socket."""

import asyncio
import re
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple
from urllib.parse import unquote

from pydantic import ValidationError

from curtaild.mqtt import incoming
from curtaild.mqtt.outgoing import capacity_payload, encoded
from curtaild.parsing.errors import BadInput, quoted, summarised
from curtaild.parsing.typed import window
from curtaild.programme.messages import Cancel, Exclude, Refused, SetMode, Trigger
from curtaild.reports import content
from curtaild.reports.page import as_html
from curtaild.reports.sheet import as_csv
from curtaild.service.daemon import Daemon
from curtaild.service.engine import Engine
from curtaild.web.forms import DispatchForm, ExclusionMessage, ModeMessage
from curtaild.web.views import common, customers, events
from curtaild.web.views.common import NotFound, find_customer, find_event

_MOST_WAITING = 16
_LOOP_STALLED_S = 30
_JSON = "application/json"


class Request(NamedTuple):
    method: str
    path: str  # still percent-encoded
    query: Mapping[str, str]
    body: bytes
    origin: str  # for the record


class Response(NamedTuple):
    status: int
    body: bytes
    content_type: str = _JSON


def failure(status: int, reason: str) -> Response:
    return Response(status, encoded({"error": reason}))


class Api:
    def __init__(self, daemon: Daemon) -> None:
        self.daemon = daemon
        self._answers: dict[object, Response] = {}
        self._answered_at = -1

    def health(self) -> dict[str, Any]:
        idle_s = time.monotonic() - self.daemon.last_step
        loop_ok, broker_ok = idle_s < _LOOP_STALLED_S, self.daemon.connected
        return {
            "ok": loop_ok and broker_ok,
            "control_loop": loop_ok,
            "broker": broker_ok,
            "seconds_since_step": round(idle_s, 1),
        }

    async def answer(self, request: Request) -> Response:
        matches = [
            (method, match, work) for method, pattern, work in _ROUTES if (match := re.fullmatch(pattern, request.path))
        ]
        route = next((each for each in matches if each[0] == request.method), None)
        if route is None:
            return (
                failure(405, "that method is not allowed here")
                if matches
                else failure(404, "there is nothing at that path")
            )
        reading, key = request.method == "GET", (request.path, *sorted(request.query.items()))
        # Any number of consoles cost no more than one, until something is committed.
        if self._answered_at != self.daemon.engine.commits or len(self._answers) > 50:
            self._answers, self._answered_at = {}, self.daemon.engine.commits
        answers = self._answers
        if reading and key in answers:
            return answers[key]
        if reading and self.daemon.waiting_jobs >= _MOST_WAITING:
            return failure(503, "the daemon is busy dispatching; try again")
        try:
            result = await self.daemon.call(lambda engine: route[2](engine, request, *map(unquote, route[1].groups())))
        except ValidationError as error:
            return failure(400, summarised(error))
        except (BadInput, Refused) as error:
            return failure(
                404 if isinstance(error, NotFound) else 400 if isinstance(error, BadInput) else 409, str(error)
            )
        if isinstance(result, content.Facts):
            return await asyncio.to_thread(_written, result, request.query.get("format", "json"))
        if route[2] is _status:
            return Response(200, encoded(result | {"daemon": self.health()}))
        response = Response(200, encoded(result))
        if reading:
            answers[key] = response
        return response


def _written(facts: content.Facts, form: str) -> Response:
    report = content.write_up(facts)
    if form in ("csv", "html"):
        return Response(200, (as_csv if form == "csv" else as_html)(report).encode(), f"text/{form}")
    return Response(200, encoded(report)) if form == "json" else failure(400, "format should be json, csv or html")


def _page_number(request: Request) -> int:
    text = request.query.get("page", "1")
    if not re.fullmatch(r"[1-9]\d{0,8}", text, re.ASCII):
        raise BadInput(f"page: {quoted(text)} is not a number from 1 up")
    return int(text)


def _status(engine: Engine, _: Request) -> object:
    with engine.current() as portfolio:
        offer = engine.chores.offer and capacity_payload(engine.chores.offer, portfolio.calendar.zone)
        extra = {"clock": engine.config.clock, "capacity": offer, "silent_meters": engine.chores.silent_meters}
        return events.overview(portfolio, engine.store) | extra


def _events(engine: Engine, request: Request) -> object:
    with engine.current() as portfolio:
        return events.listing(portfolio, _page_number(request))


def _event(engine: Engine, _: Request, name: str) -> object:
    with engine.current() as portfolio:
        return events.detail(portfolio, engine.store, find_event(portfolio, name))


def _report(engine: Engine, _: Request, name: str) -> object:
    with engine.current() as portfolio:
        return content.gather(portfolio, find_event(portfolio, name))


def _customers(engine: Engine, request: Request, name: str | None = None) -> object:
    with engine.current() as portfolio:
        event = customers.event_in_focus(portfolio, request.query.get("event"))
        if name is None:
            return customers.page(portfolio, request.query.get("q", ""), _page_number(request), event)
        return customers.explain(portfolio, engine.store, find_customer(portfolio, name), event)


def _capacity(engine: Engine, request: Request) -> object:
    query = request.query
    with engine.current() as portfolio:
        length = query.get("for", None if "until" in query else f"{engine.config.capacity.hours}h")
        start, end = window(
            query.get("at", "in 1h"), length, query.get("until"), portfolio.now, portfolio.calendar.zone
        )
        return common.capacity(portfolio, start, end, query.get("group"))


def _preview(engine: Engine, request: Request) -> object:
    with engine.current() as portfolio:
        message = DispatchForm.model_validate_json(request.body).message(portfolio)
        trigger = incoming.EventMessage.model_validate_json(encoded(message)).order()
        assert isinstance(trigger, Trigger)
        return events.preview(portfolio, trigger) | {"trigger": message, "mode": portfolio.controls.mode}


def _send(engine: Engine, request: Request) -> object:
    order = incoming.EventMessage.model_validate_json(request.body).order()
    known = engine.portfolio.book.events.get(order.id)
    before = known and (known.state, known.trigger)
    with engine.changing():
        engine.dispatcher.handle(order)
        event = engine.portfolio.book.events.get(order.id)
        if event is None:
            raise Refused(f"event {order.id!r} is already over")
        if changed := before != (event.state, event.trigger):
            verb = "cancelled" if isinstance(order, Cancel) else "revised" if known else "dispatched"
            engine.dispatcher.note(event, "operator", f"An operator {verb} the event, {request.origin}.")
    return {"id": event.id, "state": event.state, "changed": changed}


def _set_mode(engine: Engine, request: Request) -> object:
    engine.handle(SetMode(ModeMessage.model_validate_json(request.body).mode, request.origin))
    return {"mode": engine.portfolio.controls.mode}


def _exclude(engine: Engine, request: Request, name: str) -> object:
    excluded = ExclusionMessage.model_validate_json(request.body).excluded
    engine.handle(Exclude(find_customer(engine.portfolio, name), excluded, request.origin))
    return {"customer": name, "excluded": excluded}


_ROUTES: list[tuple[str, str, Callable[..., Any]]] = [
    ("GET", "/api/status", _status),
    ("GET", "/api/events", _events),
    ("GET", "/api/events/([^/]+)", _event),
    ("GET", "/api/events/([^/]+)/report", _report),
    ("GET", "/api/customers", _customers),
    ("GET", "/api/customers/([^/]+)", _customers),
    ("GET", "/api/capacity", _capacity),
    ("POST", "/api/preview", _preview),
    ("POST", "/api/events", _send),
    ("POST", "/api/mode", _set_mode),
    ("POST", "/api/customers/([^/]+)/exclusion", _exclude),
]
