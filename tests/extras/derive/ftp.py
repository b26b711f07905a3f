"""A real FTP server on loopback, in a process of its own so that it can be killed."""

import sys

from tests.support.servers import Server, unused_port

_PROGRAM = """
import sys
from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler
from pyftpdlib.servers import FTPServer

root, port = sys.argv[1:]
FTPHandler.authorizer = DummyAuthorizer()
FTPHandler.authorizer.add_anonymous(root)
FTPServer(("127.0.0.1", int(port)), FTPHandler).serve_forever()
"""


class FtpServer(Server):
    def __init__(self, root):
        root.mkdir(parents=True, exist_ok=True)
        port = unused_port()
        self.url, self.transfers = f"ftp://127.0.0.1:{port}", root.with_suffix(".log")
        command = [sys.executable, "-c", _PROGRAM, str(root), str(port)]
        super().__init__(command, port, self.transfers)

    def downloads(self):
        return self.transfers.read_text().count(" RETR ")
