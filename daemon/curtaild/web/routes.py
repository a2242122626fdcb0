"""What each route does. These run in the engine's thread."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from curtaild.mqtt import incoming
from curtaild.mqtt.outgoing import capacity_payload, encoded
from curtaild.parsing.errors import BadInput, quoted
from curtaild.parsing.typed import window
from curtaild.programme.messages import Cancel, Exclude, OperatorTrigger, Refused, SetMode, Trigger
from curtaild.reports import content, finals, statement
from curtaild.web.backend import EngineView
from curtaild.web.forms import DispatchForm, ExclusionMessage, ModeMessage
from curtaild.web.views import common, customers, events, load
from curtaild.web.views.common import find_customer, find_event


class Request(NamedTuple):
    method: str
    path: str  # still percent-encoded
    query: Mapping[str, str]
    body: bytes
    origin: str  # for the record


def _number(request: Request, name: str, default: int, most: int) -> int:
    text = request.query.get(name, str(default))
    if not re.fullmatch(r"[1-9]\d{0,8}", text, re.ASCII):
        raise BadInput(f"{name}: {quoted(text)} is not a number from 1 up")
    return min(int(text), most)


def _page_number(request: Request) -> int:
    return _number(request, "page", 1, 10**9)


def _rows(request: Request) -> int:
    return _number(request, "rows", events.PAGE, 100_000)


def _status(engine: EngineView, _: Request) -> object:
    with engine.current() as portfolio:
        vitals = engine.vitals()
        offer = vitals.offer and capacity_payload(vitals.offer, portfolio.calendar.zone)
        extra = {"clock": engine.clock, "capacity": offer, "silent_meters": vitals.silent_meters}
        return events.overview(portfolio, engine.store) | extra


def _events(engine: EngineView, request: Request) -> object:
    with engine.current() as portfolio:
        return events.listing(portfolio, _page_number(request))


def _event(engine: EngineView, request: Request, name: str) -> object:
    with engine.current() as portfolio:
        return events.detail(portfolio, engine.store, find_event(portfolio, name), _rows(request))


def _report(engine: EngineView, _: Request, name: str) -> object:
    with engine.current() as portfolio:
        event = find_event(portfolio, name)
        return replace(content.gather(portfolio, event), final=engine.store.final_report(event.id))


def _plan(engine: EngineView, request: Request, name: str) -> object:
    with engine.current() as portfolio:
        event = find_event(portfolio, name)
        if event.trigger is None:
            raise Refused(f"event {event.id!r} is {event.state}")
        return events.preview(portfolio, event.trigger, _rows(request))


def _finalise(engine: EngineView, request: Request, name: str) -> object:
    with engine.current() as portfolio:
        event = find_event(portfolio, name)
        report = finals.frozen(portfolio, event, engine.payments, request.origin)
    with engine.store.writing():
        final = finals.keep(engine.store, portfolio, report)
    with engine.changing():
        portfolio.finals[event.id] = final
        engine.dispatcher.changes.outdate(event)
    return {"id": event.id, "delivered_kwh": final.delivered_kwh}


def _statement(engine: EngineView, _: Request, month: str) -> object:
    with engine.current() as portfolio:
        return statement.of_month(portfolio, engine.store, month, engine.payments)


def _load(engine: EngineView, request: Request) -> object:
    with engine.current() as portfolio:
        name = request.query.get("customer")
        members = portfolio.fleet.members(None) if name is None else np.array([find_customer(portfolio, name)])
        if not portfolio.has_time:
            raise BadInput("the external clock has not ticked yet")
        return load.recent(portfolio, members, _number(request, "hours", 24, 72))


def _customers(engine: EngineView, request: Request, name: str | None = None) -> object:
    with engine.current() as portfolio:
        event = customers.event_in_focus(portfolio, request.query.get("event"))
        if name is None:
            return customers.page(portfolio, request.query.get("q", ""), _page_number(request), event)
        return customers.explain(portfolio, engine.store, find_customer(portfolio, name), event)


def _capacity(engine: EngineView, request: Request) -> object:
    query = request.query
    with engine.current() as portfolio:
        length = query.get("for", None if "until" in query else f"{engine.capacity_hours}h")
        start, end = window(
            query.get("at", "in 1h"), length, query.get("until"), portfolio.now, portfolio.calendar.zone
        )
        return common.capacity(portfolio, start, end, query.get("group"), query.get("kw"))


def _preview(engine: EngineView, request: Request) -> object:
    with engine.current() as portfolio:
        message = DispatchForm.model_validate_json(request.body).message(portfolio)
        trigger = incoming.read_event(encoded(message)).order()
        assert isinstance(trigger, Trigger)
        return events.preview(portfolio, trigger, _rows(request)) | {
            "trigger": message,
            "mode": portfolio.controls.mode,
        }


def _send(engine: EngineView, request: Request) -> object:
    message = incoming.read_event(request.body)
    order = message.order()
    known = engine.portfolio.book.events.get(order.id)
    before = known and (known.state, known.trigger)
    with engine.changing():
        engine.dispatcher.handle(
            order if isinstance(order, Cancel) else OperatorTrigger(order, message.operator_revision)
        )
        event = engine.portfolio.book.events.get(order.id)
        if event is None:
            raise Refused(f"event {order.id!r} is already over")
        if changed := before != (event.state, event.trigger):
            verb = "cancelled" if isinstance(order, Cancel) else "revised" if known else "dispatched"
            engine.dispatcher.note(event, "operator", f"An operator {verb} the event, {request.origin}.")
    return {"id": event.id, "state": event.state, "changed": changed}


def _set_mode(engine: EngineView, request: Request) -> object:
    engine.handle(SetMode(ModeMessage.model_validate_json(request.body).mode, request.origin))
    return {"mode": engine.portfolio.controls.mode}


def _exclude(engine: EngineView, request: Request, name: str) -> object:
    excluded = ExclusionMessage.model_validate_json(request.body).excluded
    engine.handle(Exclude(find_customer(engine.portfolio, name), excluded, request.origin))
    return {"customer": name, "excluded": excluded}


class Route(NamedTuple):
    method: str
    pattern: str
    work: Callable[..., Any]  # takes the engine, the request, and what the pattern's groups matched


ROUTES = [
    Route("GET", "/api/status", _status),
    Route("GET", "/api/events", _events),
    Route("GET", "/api/events/([^/]+)", _event),
    Route("GET", "/api/events/([^/]+)/report", _report),
    Route("GET", "/api/events/([^/]+)/plan", _plan),
    Route("GET", "/api/statements/([^/]+)", _statement),
    Route("GET", "/api/load", _load),
    Route("GET", "/api/customers", _customers),
    Route("GET", "/api/customers/([^/]+)", _customers),
    Route("GET", "/api/capacity", _capacity),
    Route("POST", "/api/preview", _preview),
    Route("POST", "/api/events", _send),
    Route("POST", "/api/events/([^/]+)/final", _finalise),
    Route("POST", "/api/mode", _set_mode),
    Route("POST", "/api/customers/([^/]+)/exclusion", _exclude),
]
