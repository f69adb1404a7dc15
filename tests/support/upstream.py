"""An embedding service on loopback that speaks OpenAI's API, and can be told to misbehave."""

import base64
import json
import re
import threading
import zlib
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np

WIDTH = 1536


def embed(text, width=WIDTH):
    """The sum of a random vector for each word, so texts that share words are near. Tokens are bytes."""
    words = re.findall(rb"\w+", (text.encode() if isinstance(text, str) else bytes(text)).lower())
    total = sum(np.random.default_rng(zlib.crc32(word)).standard_normal(width) for word in words)
    return (total / np.linalg.norm(total)).astype("<f4")


def response_to(request, width=WIDTH):
    inputs = request["input"]
    if isinstance(inputs, str) or isinstance(inputs[0], int):
        inputs = [inputs]
    data = []
    for index, text in enumerate(inputs):
        vector = embed(text, width)
        packed = request.get("encoding_format") == "base64"
        embedding = base64.b64encode(vector).decode() if packed else vector.tolist()
        data.append({"object": "embedding", "index": index, "embedding": embedding})
    usage = dict.fromkeys(["prompt_tokens", "total_tokens"], sum(map(len, inputs)))
    return {"object": "list", "data": data, "model": request["model"] + "-v2", "usage": usage}


class Call(BaseHTTPRequestHandler):
    """One request. ``document`` is its body."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        self.document = json.loads(self.rfile.read(int(self.headers["content-length"])))
        self.server.calls.append(self)
        with suppress(ConnectionError):
            self.server.respond(self)

    def start(self, status=200, headers=()):
        self.send_response(status)
        for name, value in {"connection": "close", **dict(headers)}.items():
            self.send_header(name, value)
        self.end_headers()

    def reply(self, body, status=200, headers=()):
        body = body if isinstance(body, bytes) else json.dumps(body, indent=2).encode()
        self.start(status, {"content-length": len(body), **dict(headers)})
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class Upstream(ThreadingHTTPServer):
    """``calls`` lists the requests. Replace ``respond`` to change what happens to each."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Call)
        self.url = f"http://127.0.0.1:{self.server_port}/v1"
        self.reset()

    def reset(self):
        self.calls = []
        self.respond = lambda call: call.reply(response_to(call.document))


@contextmanager
def running_upstream():
    with Upstream() as upstream:
        threading.Thread(target=upstream.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield upstream
        finally:
            upstream.shutdown()
