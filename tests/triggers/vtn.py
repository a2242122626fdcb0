"""An OpenADR 3.1 VTN that pages, expires tokens, fails and drops connections, as it is told to."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

from harness.timing import at

SECRET = "vtn-s3cret"


def event(name="ev", kind="SIMPLE", values=([1],), start=0, duration="PT30M", modified=0, **more):
    """One interval for each list of values. `start` and `modified` are minutes, unless `start` is text."""
    return {
        "id": name,
        "objectType": "EVENT",
        "programID": "p",
        "createdDateTime": at(-10),
        "modificationDateTime": at(modified - 10),
        "intervalPeriod": {"start": start if isinstance(start, str) else at(start), "duration": duration},
        "intervals": [{"id": 10 + n, "payloads": [{"type": kind, "values": own}]} for n, own in enumerate(values)],
    } | more


def notification(operation, body):
    return {"objectType": "EVENT", "operation": operation, "object": body}


class Vtn(ThreadingHTTPServer):
    daemon_threads = True

    def __init__(self, broker_port=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.broker_port, self.url = broker_port, f"http://127.0.0.1:{self.server_port}/v3"
        self.events, self.reports, self.tokens, self.requests = {}, [], [], []
        self.trouble, self.unlisted, self.takes_reports = None, set(), True

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        pass

    def answer(self, method, path, query, body, token):
        if path == "/auth/server":
            return 200, {"tokenURL": f"{self.url}/elsewhere/token"}
        if path == "/elsewhere/token":
            if parse_qs(body.decode()) != {
                "grant_type": ["client_credentials"],
                "client_id": ["ven"],
                "client_secret": [SECRET],
            }:
                return 401, {}
            self.tokens.append(f"token-{len(self.requests)}")
            return 200, {"access_token": self.tokens[-1], "token_type": "Bearer"}
        if token not in self.tokens:
            return 401, {}
        if (method, path) == ("POST", "/reports"):
            self.reports += [json.loads(body)] * self.takes_reports
            return 201 if self.takes_reports else 503, {}
        visible = {
            name: own
            for name, own in dict(self.events).items()
            if set(own.get("targets") or [None]) & set(query.get("targets", [None]))
        }
        if path in ("/events", "/programs"):
            items = (
                [own for name, own in visible.items() if name not in self.unlisted]
                if path == "/events"
                else [{"id": "p"}]
            )
            skip, limit = int(query["skip"][0]), int(query["limit"][0])
            return (200, items[skip : skip + limit]) if limit <= 50 else (400, {})
        if path.startswith("/events/") and path[8:] in visible:
            return 200, visible[path[8:]]
        if path == "/notifiers" and self.broker_port:
            login = {"method": "OAUTH2_BEARER_TOKEN", "username": "{clientID}"}
            return 200, {"MQTT": {"URIS": [f"mqtt://127.0.0.1:{self.broker_port}"], "authentication": login}}
        if path == "/notifiers/mqtt/topics/programs/p/events":
            return 200, {"topics": {name: f"odd/{name.lower()}" for name in ("CREATE", "UPDATE", "DELETE", "ALL")}}
        return 404, {}


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_GET(self):
        vtn, url = self.server, urlsplit(self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        vtn.requests.append(url.path)
        trouble = vtn.trouble
        if trouble == "drop":
            self.connection.close()
            return
        token = self.headers.get("Authorization", "").removeprefix("Bearer ")
        status, content = trouble or vtn.answer(
            self.command, url.path.removeprefix("/v3"), parse_qs(url.query), body, token
        )
        data = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    do_POST = do_GET
