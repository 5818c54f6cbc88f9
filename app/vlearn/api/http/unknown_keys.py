"""A route that takes no body still succeeds when it is sent one, and names what it ignored.

Refusing the request would be worse: a pause must not fail over a misspelt key.
"""

import json
from contextlib import suppress

from fastapi import Request, Response

from vlearn import limits

KNOWN = {"reason"}  # which every change may carry
MOST_KEYS, LONGEST_KEY = 100, 200


async def name_ignored(request: Request, response: Response) -> Response:
    """Add `ignored` to the reply's JSON, and to a header, as some replies have no body."""
    keys: list[str] = []
    known = KNOWN | getattr(request.state, "used_keys", set())
    size = int(request.headers.get("content-length", 0))
    if 0 < size <= limits.BODY_BYTES and "json" in request.headers.get("content-type", ""):
        with suppress(ValueError, AttributeError, RecursionError):
            keys = [key[:LONGEST_KEY] for key in (await request.json()).keys() - known]
    if keys := sorted(keys)[:MOST_KEYS]:
        response.headers["Vlearn-Ignored"] = json.dumps(keys[:10])
        if response.media_type == "application/json" and response.body:
            response.body = json.dumps(
                json.loads(bytes(response.body)) | {"ignored": keys}
            ).encode()
            response.headers["content-length"] = str(len(response.body))
    return response
