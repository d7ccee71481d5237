"""The door of our Prefect server. Prefect's own check lets some pages through, and serves any web origin."""

import base64
import hmac
from typing import Any

_OUR_HOSTS = ("127.0.0.1", "localhost")


class Guard:
    """An ASGI layer. With `sign_in_page`, what a browser needs for typing the password is open."""

    def __init__(self, app: Any, password: str, sign_in_page: bool) -> None:
        self._app = app
        self._authorization = b"Basic " + base64.b64encode(password.encode())
        self._sign_in_page = sign_in_page

    async def __call__(self, scope: dict[str, Any], receive: Any, send: Any) -> None:
        status = None if scope["type"] == "lifespan" else self._refusal(scope)
        if status is None:
            await self._app(scope, receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        else:
            await send({"type": "http.response.start", "status": status, "headers": [(b"content-length", b"0")]})
            await send({"type": "http.response.body"})

    def _refusal(self, scope: dict[str, Any]) -> int | None:
        headers = dict(scope["headers"])
        host = headers.get(b"host", b"")
        # A page elsewhere shows itself by its origin or, if its name was pointed at loopback, by the host.
        if host.partition(b":")[0].decode("latin-1") not in _OUR_HOSTS:
            return 403
        if headers.get(b"origin", b"http://" + host) != b"http://" + host:
            return 403
        if scope["type"] == "websocket":  # its first message is the password, which Prefect checks
            return None
        if self._sign_in_page and scope["method"] in ("GET", "HEAD") and _holds_nothing(scope["path"]):
            return None
        return None if hmac.compare_digest(headers.get(b"authorization", b""), self._authorization) else 401


def _holds_nothing(path: str) -> bool:
    """The UI's static files, and the check that it makes without a password, whose whole answer is `true`."""
    return not path.startswith("/api") or path == "/api/health"
