"""Local stand-ins for what a study's messages go to, and settings that point at them only."""

import base64
import json
from collections import deque
from email import message_from_bytes, policy
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread
from urllib.parse import parse_qsl

from aiosmtpd.controller import Controller
from standardwebhooks import Webhook
from twilio.request_validator import RequestValidator

from tests.harness.postgres import free_port

ACCOUNT, AUTH_TOKEN, SENDER = "AC" + "0" * 32, "the-auth-token", "+12025550100"
SECRET = "whsec_" + base64.b64encode(b"the secret of the tests' webhook").decode()


def twilio_headers(url, fields, token=AUTH_TOKEN):
    """Signed by Twilio's own package."""
    return {"X-Twilio-Signature": RequestValidator(token).compute_signature(url, fields)}


class Providers:
    """Twilio's Messages API, a webhook and a mail server. `taken` has what they accepted.

    Each entry of `script` answers one request: an HTTP or SMTP status, a Twilio error code, or
    "hang up", which takes the message and gives no answer.
    """

    def __init__(self, public_url="https://trial.test/vlearn"):
        self.taken, self.script, self.on_message = [], deque(), lambda message: None
        handler = type("Handler", (_Handler,), {"providers": self})
        self.http = type("Server", (ThreadingHTTPServer,), {"request_queue_size": 128})(
            ("127.0.0.1", 0), handler
        )
        self.smtp = Controller(self, hostname="127.0.0.1", port=free_port())
        url = f"http://127.0.0.1:{self.http.server_port}"
        self.environment = {
            "VLEARN_TWILIO_URL": url,
            "VLEARN_TWILIO_ACCOUNT_SID": ACCOUNT,
            "VLEARN_TWILIO_AUTH_TOKEN": AUTH_TOKEN,
            "VLEARN_TWILIO_FROM": SENDER,
            "VLEARN_PUBLIC_URL": public_url,
            "VLEARN_DELIVERY_URL": f"{url}/hook",
            "VLEARN_DELIVERY_SECRET": SECRET,
            "VLEARN_SMTP_URL": f"smtp://127.0.0.1:{self.smtp.port}",
            "VLEARN_SMTP_FROM": "The study <team@trial.test>",
        }

    def __enter__(self):
        Thread(target=self.http.serve_forever, args=[0.02], daemon=True).start()
        self.smtp.start()
        return self

    def __exit__(self, *_):
        self.http.shutdown()
        self.http.server_close()
        self.smtp.stop()

    def take(self, message):
        """What to answer: None if all is well."""
        answer = self.script.popleft() if self.script else None
        if answer in (None, "hang up"):
            self.taken.append(message)
            self.on_message(message)
        return answer

    async def handle_DATA(self, server, session, envelope):
        answer = self.take(message_from_bytes(envelope.content, policy=policy.default))
        if answer == "hang up":
            server.transport.close()
        return f"{answer if isinstance(answer, int) else 250} for {envelope.rcpt_tos[0]}"


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        login = "Basic " + base64.b64encode(f"{ACCOUNT}:{AUTH_TOKEN}".encode()).decode()
        form = dict(parse_qsl(body.decode()))
        if self.path == "/hook":
            answer = self.providers.take(Webhook(SECRET).verify(body, dict(self.headers)))
        elif self.path != f"/2010-04-01/Accounts/{ACCOUNT}/Messages.json":
            answer = 404
        elif self.headers["authorization"] != login:
            answer = 401
        else:
            answer = self.providers.take(form) if {"To", "From", "Body"} <= form.keys() else 400
        if answer != "hang up":
            problem = {"code": answer, "message": f"Not for {form.get('To')}"}
            reply = json.dumps(problem if answer else {"sid": "SM1", "status": "queued"}).encode()
            self.send_response(201 if not answer else 400 if answer > 999 else answer)
            self.send_header("content-length", len(reply))
            self.end_headers()
            self.wfile.write(reply)

    def log_message(self, *_):
        pass
