import json

import pytest
from yarl import URL

from dstec.config import RemoteSettings
from dstec.daemon.sources.archive.web import WebArchive, product_files
from dstec.daemon.sources.http import Tree, open_http
from dstec.daemon.sources.listing import NoListingError, read_listing
from dstec.daemon.sources.source import SourceTracker
from dstec.stream.state.archives import Seen
from dstec.stream.state.runners import SourceKind
from tests.support.files import OLD_DAY, example_on, name_of, today
from tests.support.web_servers import SERVERS, web_server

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


BUCKET = (
    '<?xml version="1.0"?><ListBucketResult xmlns="x"><Prefix>{0}</Prefix>{1}</ListBucketResult>'
)
FORMS = {
    "IIS": (
        '<title>host - /dstec/2024/349/</title><A HREF="/dstec/2024/">[To Parent Directory]</A>{}',
        f'<A HREF="/dstec/2024/349/{NAME}">{NAME}</A>',
    ),
    "Caddy": (
        '<script></script><div class="listing">{}</div><a href="https://caddyserver.com">Caddy</a>',
        f'<a href="./{NAME}"><span class="name">{NAME}</span></a>',
    ),
    "Caddy JSON": ("[{}]", json.dumps({"name": NAME, "url": f"./{NAME}", "is_dir": False})),
    "S3 XML": (
        BUCKET.format("2024/349/", "{}"),
        f"<Contents><Key>2024/349/{NAME}</Key></Contents><Contents><Key>2024/350/a</Key></Contents>",
    ),
    "HTML index": ('<h1>目录 /dstec/2024/349/</h1><a href="../">上级</a>{}', f'<a href="{NAME}">'),
    "plain links": ('<a href="../">../</a>{}', f'<a href="{NAME}">{NAME}</a>'),
    "plain names": ("MD5SUMS\n{}", NAME),
}


@pytest.mark.parametrize("kind", FORMS)
def test_each_kind_of_listing_is_known_whether_full_or_empty(kind):
    page, entry = FORMS[kind]
    full = read_listing(page.replace("{}", entry), DIRECTORY, DIRECTORY)
    assert (full.kind, [url.name for _, url in product_files(full)]) == (kind, [NAME])
    assert files_in(page.replace("{}", "")) == []


@pytest.mark.parametrize(
    ("page", "told"),
    [
        ("", "blank page"),
        ("OK", "the text 'OK'"),
        ("<html><body></body></html>", "other page"),
        ("<title>Вход</title><form><input type=password></form>", "login page headed 'Вход'"),
        ('<h1>Index of /</h1><input name=p type="password">', "login page"),
        ('<title>Wartung</title><a href="../">Zurück</a><a href="hilfe.html">?</a>', "Wartung"),
        ('<div id="app"></div><script src="app.js"></script>', "JavaScript"),
        ('<form action=search></form><a href="manual.zip">', "other page"),
        ('{"error": "token expired"}', "JSON"),
        ('[{"name": "AuthError", "message": "no"}]', "JSON"),
        ("[" * 100_000, "JSON"),
        ('<?xml version="1.0"?><Error><Code>AccessDenied</Code></Error>', "other page"),
        (BUCKET.format("", "<IsTruncated>true</IsTruncated>"), "several pages"),
        ("<list><file>a</file>", "cut short"),
        (f'<h1>Index of /x</h1><a href="/get?file={NAME}">get</a>', "no link to it"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_any_other_page_is_no_empty_day(page, told):
    with pytest.raises(NoListingError, match=told):
        files_in(page)


@pytest.mark.parametrize("target", ["/", "/dstec/", "/dstec/2024/", "/index.html"])
def test_a_redirect_to_another_folders_listing_is_no_empty_day(target):
    with pytest.raises(NoListingError, match="redirects to"):
        files_in("<title>Index of /</title>", DIRECTORY.with_path(target))
    assert files_in("<title>Index of /</title>", DIRECTORY.with_path("/new/2024/349/")) == []


def test_a_file_is_found_at_the_end_of_a_very_long_listing():
    others = "".join(f'<a href="{number}.gz">' for number in range(30_000))
    assert len(files_in(f'{others}<a href="{NAME}">')) == 1


@pytest.mark.parametrize("top", [URL("http://127.0.0.1:1"), URL("http://127.0.0.1:1/")])
def test_the_years_are_found_at_the_top_of_a_server(top):
    listing = read_listing('<a href="2024/">2024</a><a href="/2025/">2025</a>', top, top)
    assert listing.folders == {"2024", "2025"}


def test_a_signed_link_is_kept_byte_for_byte():
    query = "?type=a%2Fb&sig=%7e+%3D"
    [(_, url)] = files_in(f'<a href="{NAME}{query.replace("&", "&amp;")}">')
    assert url.raw_path_qs == f"/dstec/2024/349/{NAME}{query}"


@pytest.mark.parametrize("server", SERVERS)
async def test_a_real_server_is_listed_fetched_and_then_asked_only_for_changes(server):
    long_name = name_of(OLD_DAY, "JA3").replace(".gz", " - Copy (1).gz")
    paths = [f"2024/349/{name}" for name in (NAME, long_name, NAME + ".md5", "README")]
    files = dict.fromkeys([*paths, "2024/350/"], (example_on(OLD_DAY), 1e9))
    with web_server(server, files) as address:
        async with open_http(URL(address), RemoteSettings()) as http:
            health = SourceTracker.start(SourceKind.ARCHIVE, address, 0)
            archive = WebArchive(Tree(address, http), RemoteSettings(), health)
            assert await archive.list_day(today()) == []
            assert await archive.list_day(OLD_DAY.replace(day=15)) == []
            listed = await archive.list_day(OLD_DAY)
            assert {entry.file for entry in listed} == {NAME, long_name}
            for entry in listed:
                download = await archive.fetch(entry, None)
                assert download.data == example_on(OLD_DAY)
                assert await archive.fetch(entry, Seen("", download.validators)) == "unchanged"
