"""An OAuth2 token endpoint built on oauthlib. It prints its port, and ends when its input does.

POST /token grants tokens to the client in the arguments. GET /grants lists them. `?expires_in=JSON` in the token URL
respells the lifetime as real servers do, and `null` leaves it out.
"""

import base64
import http.server
import json
import sys
import threading
import types
import urllib.parse
from typing import Any

from oauthlib.oauth2 import BackendApplicationServer, RequestValidator

GRANTS: list[dict[str, Any]] = []


class Validator(RequestValidator):
    def authenticate_client(self, request: Any, *args: Any, **kwargs: Any) -> bool:
        given = [request.client_id, request.client_secret]
        if header := request.headers.get("Authorization"):
            pair = base64.b64decode(header.removeprefix("Basic ")).decode()
            given = [urllib.parse.unquote_plus(part) for part in pair.split(":", 1)]
        request.client = types.SimpleNamespace(client_id=given[0])
        return given == sys.argv[1:]

    def validate_grant_type(self, *args: Any, **kwargs: Any) -> bool:
        return True

    def get_default_scopes(self, *args: Any, **kwargs: Any) -> list[str]:
        return []

    def validate_scopes(self, client_id: str, scopes: list[str], *args: Any, **kwargs: Any) -> bool:
        return "forbidden" not in scopes

    def save_bearer_token(self, token: Any, request: Any, *args: Any, **kwargs: Any) -> None:
        form = dict(request.decoded_body)
        GRANTS.append({"token": token["access_token"], "form": form, "basic": "Authorization" in request.headers})


class Handler(http.server.BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        path, _, query = self.path.partition("?")
        form = self.rfile.read(int(self.headers["Content-Length"])).decode()
        server = BackendApplicationServer(Validator())
        _, body, status = server.create_token_response(f"https://localhost{path}", "POST", form, dict(self.headers))
        answer = json.loads(body)
        for name, value in urllib.parse.parse_qsl(query):
            answer[name] = json.loads(value)
        self.answer(status, {name: value for name, value in answer.items() if value is not None})

    def do_GET(self) -> None:
        self.answer(200, GRANTS)

    def answer(self, status: int, value: Any) -> None:
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(value).encode())

    def log_message(self, format: str, *args: Any) -> None:
        pass


if __name__ == "__main__":
    listener = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=listener.serve_forever, daemon=True).start()
    print(listener.server_port, flush=True)
    sys.stdin.read()
