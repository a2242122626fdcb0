"""What operators can ask and order, whether it comes over HTTP or the control socket."""

import asyncio
import re
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, NamedTuple
from urllib.parse import unquote

from pydantic import ValidationError

from curtaild.mqtt.incoming import Malformed
from curtaild.mqtt.outgoing import encoded
from curtaild.parsing.errors import BadInput, summarised
from curtaild.programme.messages import Refused
from curtaild.reports import content, finals, statement
from curtaild.reports.page import as_html
from curtaild.reports.sheet import as_csv
from curtaild.web.backend import Backend, NotLeading
from curtaild.web.routes import ROUTES, Request
from curtaild.web.views.common import NotFound

_MOST_WAITING = 16
_MOST_KEPT = 50
_LOOP_STALLED_S = 30
_JSON = "application/json"


class Response(NamedTuple):
    status: int
    body: bytes
    content_type: str = _JSON


def failure(status: int, reason: str) -> Response:
    return Response(status, encoded({"error": reason}))


class Api:
    def __init__(self, backend: Backend, actions: Mapping[str, Callable[[], Awaitable[object]]]) -> None:
        """`actions` are the POSTs, by path, that concern the process and not the engine."""
        self.backend, self._actions = backend, actions
        self._answers: dict[object, Response] = {}
        self._answered_at: tuple[int, int] | None = None

    def health(self) -> dict[str, Any]:
        loop, engine = self.backend.loop_vitals, self.backend.engine_vitals
        problems = [*engine.problems, *loop.problems]
        stepping = loop.idle_s < _LOOP_STALLED_S
        role = self.backend.role
        return {
            "ok": stepping and (loop.connected or role.name == "standby") and not problems,
            "role": role.name,
            "leader": role.leader,
            "control_loop": stepping,
            "broker": loop.connected,
            "seconds_since_step": round(loop.idle_s, 1),
            "unconfirmed_publishes": loop.unconfirmed_publishes,
            "problems": problems,
            "warnings": [*engine.warnings, *loop.warnings],
        }

    async def answer(self, request: Request) -> Response:
        if request.method == "POST" and request.path in self._actions:
            try:
                return Response(200, encoded(await self._actions[request.path]()))
            except BadInput as error:
                return failure(400, str(error))
        if request.path == "/api/handover":
            return failure(400, "there is no standby without store.url")
        if request.path == "/api/health":
            return Response(200, encoded(self.health()))
        matches = {
            route.method: (route, match) for route in ROUTES if (match := re.fullmatch(route.pattern, request.path))
        }
        if not matches:
            return failure(404, "there is nothing at that path")
        if request.method not in matches:
            return failure(405, "that method is not allowed here")
        route, match = matches[request.method]
        names = [unquote(name) for name in match.groups()]

        reading, key = request.method == "GET", (request.path, *sorted(request.query.items()))
        answers = self._answers_since_commit()
        if reading and key in answers:
            return answers[key]
        if reading and self.backend.loop_vitals.waiting_jobs >= _MOST_WAITING:
            return failure(503, "the daemon is busy dispatching; try again")
        try:
            result = await self.backend.call(lambda engine: route.work(engine, request, *names))
        except NotLeading as error:
            return failure(421, str(error))
        except ValidationError as error:
            return failure(400, summarised(error))
        except NotFound as error:
            return failure(404, str(error))
        except (BadInput, Malformed) as error:
            return failure(400, str(error))
        except Refused as error:
            return failure(409, str(error))
        except Exception as error:
            return failure(500, f"the request failed through a fault in curtaild ({type(error).__name__}); see its log")
        if isinstance(result, content.Facts | statement.Statement):
            return await asyncio.to_thread(_written, result, request.query.get("format", "json"))
        if request.path == "/api/status":
            return Response(200, encoded(result | {"daemon": self.health()}))
        response = Response(200, encoded(result))
        if reading:
            answers[key] = response
        return response

    def _answers_since_commit(self) -> dict[object, Response]:
        """Any number of consoles cost no more than one, until something is committed."""
        commits = self.backend.role.term, self.backend.engine_vitals.commits
        if self._answered_at != commits or len(self._answers) > _MOST_KEPT:
            self._answers, self._answered_at = {}, commits
        return self._answers


def _written(source: content.Facts | statement.Statement, form: str) -> Response:
    if form not in ("json", "csv", "html"):
        return failure(400, "format should be json, csv or html")
    if isinstance(source, statement.Statement):
        written = {"json": statement.as_json, "csv": statement.as_csv, "html": statement.as_html}[form](source)
    else:
        report = content.write_up(source)
        report = finals.beside(source.final, report) if source.final else report
        written = report if form == "json" else (as_csv if form == "csv" else as_html)(report)
    return (
        Response(200, written.encode(), f"text/{form}") if isinstance(written, str) else Response(200, encoded(written))
    )
