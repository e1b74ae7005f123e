import contextlib
import json
import os
import subprocess
import sys
import urllib.error
import urllib.request

import pytest

from ..support import free_port, wait_for


class Service:
    """`onlinekf serve` in a process of its own, on the loopback."""

    def __init__(self, stack, arguments, **options):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self._stack, self._options = stack, options
        self._command = [sys.executable, "-m", "onlinekf", *map(str, arguments), "--port", str(self.port)]
        self.start()

    def start(self):
        self.process = self._stack.enter_context(subprocess.Popen(self._command, **self._options))
        self._stack.callback(self.process.kill)
        wait_for(lambda: self.process.poll() is not None or self._answers(), 400)
        assert self.process.poll() is None

    def _answers(self):
        with contextlib.suppress(OSError):
            return self.ask("/healthz")

    def kill(self):
        self.process.kill()
        self.process.wait()

    def ask(self, path, body=None, **headers):
        """The status and the text."""
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(urllib.request.Request(self.url + path, data, headers), timeout=60) as answer:
                return answer.status, answer.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def json(self, path, body=None):
        status, text = self.ask(path, body)
        assert status == 200, text
        return json.loads(text)

    def rows(self):
        return {feed["key"]: feed["rows"] for feed in self.json("/page/overview")["feeds"]}


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def serve(stack):
    def start(*arguments, command="serve", env=None, **options):
        return Service(stack, [command, *arguments], env=os.environ | (env or {}), **options)

    return start
