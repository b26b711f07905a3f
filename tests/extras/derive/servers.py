"""Real FTP and HTTP servers on loopback."""

import contextlib
import logging
import threading

from aiohttp import web
from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler
from pyftpdlib.ioloop import IOLoop
from pyftpdlib.servers import FTPServer

from tests.support.servers import unused_port


@contextlib.contextmanager
def odd_ftp_server(root, login=None, **attributes):
    """An FTP server in a thread. `attributes` replace those of its handler."""
    logging.getLogger("pyftpdlib").addHandler(logging.NullHandler())
    users, stop = DummyAuthorizer(), threading.Event()
    users.add_user(*login, str(root)) if login else users.add_anonymous(str(root))
    settings = {"authorizer": users, "auth_failed_timeout": 0, **attributes}
    server = FTPServer(("127.0.0.1", 0), type("Handler", (FTPHandler,), settings), IOLoop())

    def serve():
        while not stop.is_set():
            server.ioloop.loop(0.01, blocking=False)
        server.close_all()

    (thread := threading.Thread(target=serve)).start()
    try:
        yield f"ftp://127.0.0.1:{server.address[1]}"
    finally:
        stop.set()
        thread.join()


@contextlib.asynccontextmanager
async def web_server(root):
    """Serves a folder, and notes each request's path and status."""
    answers = []

    async def note(request, response):
        answers.append((request.path_qs, response.status))

    async def status(request):
        return web.Response(status=int(request.match_info["code"]), headers={"Location": "/e"})

    app, port = web.Application(), unused_port()
    app.router.add_get("/status/{code}", status)
    app.router.add_static("/", root, show_index=True)
    app.on_response_prepare.append(note)
    await (runner := web.AppRunner(app, access_log=None)).setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    try:
        yield f"http://127.0.0.1:{port}", answers
    finally:
        await runner.cleanup()
