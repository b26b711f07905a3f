"""Real web servers on loopback, each with its own style of listing."""

import contextlib
import os
import sys
import tempfile
from functools import partial
from pathlib import Path

from tests.support.files import put
from tests.support.servers import Server, require, unused_port


def nginx(form, folder, port):
    temporary = " ".join(
        f"{kind}_temp_path {folder}/tmp;"
        for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    config = (
        f"daemon off; master_process off; pid {folder}/pid; events {{}} http {{ access_log off; "
        f"{temporary} server {{ listen 127.0.0.1:{port}; root {folder}/www; "
        f"autoindex on; autoindex_format {form}; }} }}"
    )
    return [require("nginx"), "-e", "stderr", "-c", put(folder, "nginx.conf", config)]


def apache(options):
    def command(folder, port):
        program = require("apache2")
        modules = "".join(
            f"LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n"
            for name in ("mpm_event", "authz_core", "autoindex", "dir", "mime")
        )
        config = (
            f"{modules}ServerName 127.0.0.1\nListen 127.0.0.1:{port}\nPidFile {folder}/pid\n"
            f"ErrorLog {folder}/error.log\nDocumentRoot {folder}/www\nTypesConfig /dev/null\n"
            f"User nobody\nGroup nogroup\nAddEncoding gzip .gz\n"
            f"Options Indexes\nIndexOptions {options}\n"
        )
        return [program, "-X", "-d", folder, "-f", put(folder, "httpd.conf", config)]

    return command


def python(folder, port):
    return [sys.executable, "-m", "http.server", "-b", "127.0.0.1", "-d", folder / "www", str(port)]


SERVERS = {
    "nginx HTML": partial(nginx, "html"),
    "nginx JSON": partial(nginx, "json"),
    "nginx XML": partial(nginx, "xml"),
    "apache list": apache("-FancyIndexing"),
    "apache plain": apache("FancyIndexing"),
    "apache table": apache("FancyIndexing HTMLTable"),
    "http.server": python,
}


@contextlib.contextmanager
def web_server(kind, files):
    """`files` gives each path's bytes and time. A path that ends in / is an empty folder."""
    with tempfile.TemporaryDirectory() as made:  # Apache's own user cannot enter pytest's.
        folder, port = Path(made), unused_port()
        folder.chmod(0o755)
        for path, (data, modified) in files.items():
            if path.endswith("/"):
                (folder / "www/pub" / path).mkdir(parents=True)
            else:
                os.utime(put(folder, f"www/pub/{path}", data), (modified, modified))
        with Server(SERVERS[kind](folder, port), port, folder / "log", start_new_session=True):
            yield f"http://127.0.0.1:{port}/pub"
