import os
import sys
import tempfile
from pathlib import Path

import pytest
from yarl import URL

from dstec.config.sources import RemoteSettings
from dstec.sources.archive import open_archive, product_files
from dstec.sources.listing import read_listing
from dstec.sources.tree import Seen
from tests.support.files import OLD_DAY, example_on, name_of, put, today
from tests.support.servers import Server, require, unused_port

NAME = name_of(OLD_DAY)
DIRECTORY = URL("http://127.0.0.1:1/dstec/2024/349/")


def files_in(page, served=DIRECTORY):
    return product_files(read_listing(page, DIRECTORY, served))


@pytest.mark.parametrize(
    "link",
    [
        f'<a href="{NAME}">CAS0OPS..&gt;</a>',
        f"<A class=x HREF='./{NAME}'>",
        f"<a href=/dstec/2024/349/{NAME}>",
        f'<a href="{DIRECTORY}{NAME}#top">',
        f'<a href="{NAME.replace("_", "%5F")}">',
        f'<a href="{NAME.replace("_", "&#95;")}">',
    ],
)
def test_each_form_of_link_is_found_once(link):
    assert [url.path for _, url in files_in(link * 2)] == [(DIRECTORY / NAME).path]


@pytest.mark.parametrize(
    "target",
    [
        "../350/{}",
        "/{}",
        "sub/{}",
        "%2e%2e/{}",
        "..%2F{}",
        "//127.0.0.1:2/dstec/2024/349/{}",
        "file:///{}",
        "{}.md5",
        "http://[{}",
        "//[::1]@/{}",
    ],
)
def test_links_outside_the_directory_are_not_followed(target):
    other = name_of(OLD_DAY, "JA3")
    page = f'<a href="{target.format(NAME)}">{NAME}</a><a href="{other}">'
    assert [url.name for _, url in files_in(page)] == [other]


def nginx(folder, port):
    temporary = " ".join(
        f"{kind}_temp_path {folder}/tmp;"
        for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    config = (
        f"daemon off; master_process off; pid {folder}/pid; events {{}} http {{ access_log off; "
        f"{temporary} server {{ listen 127.0.0.1:{port}; root {folder}/www; autoindex on; }} }}"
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
    "nginx": nginx,
    "apache list": apache("-FancyIndexing"),
    "apache plain": apache("FancyIndexing"),
    "apache table": apache("FancyIndexing HTMLTable"),
    "http.server": python,
}


@pytest.mark.parametrize("server", SERVERS)
async def test_a_real_server_is_listed_fetched_and_then_asked_only_for_changes(server):
    offered = []

    async def take(version, refetch):
        offered.append(version.data)
        return "accepted"

    long_name = name_of(OLD_DAY, "JA3").replace(".gz", " (copy) (1).gz").replace("(copy)", "- Copy")
    with tempfile.TemporaryDirectory() as made:  # Apache's own user cannot enter pytest's.
        folder, port = Path(made), unused_port()
        folder.chmod(0o755)
        for name in (NAME, long_name, NAME + ".md5", "README"):
            os.utime(put(folder, f"www/pub/2024/349/{name}", example_on(OLD_DAY)), (1e9, 1e9))
        with Server(SERVERS[server](folder, port), port, folder / "log", start_new_session=True):
            async with open_archive(
                f"http://127.0.0.1:{port}/pub", RemoteSettings(), take
            ) as archive:
                assert await archive.list_day(today()) == []
                listed = await archive.list_day(OLD_DAY)
                assert {url.name for _, url in listed} == {NAME, long_name}
                for name, url in listed:
                    seen = Seen()
                    assert await archive.poll_file(name, url, seen) == "accepted"
                    seen.digest = None  # So that only a 304 can keep it from being offered again.
                    assert await archive.poll_file(name, url, seen) == "known"
    assert offered == [example_on(OLD_DAY)] * 2
