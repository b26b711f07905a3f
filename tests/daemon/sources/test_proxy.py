import pytest
from yarl import URL

from dstec.daemon.sources.http import ProxyError, proxy_for


@pytest.mark.parametrize(
    ("scheme", "variables", "proxy"),
    [
        ("http", {"http_proxy": "p:3128"}, "http://p:3128"),
        ("http", {"http_proxy": " p "}, "http://p:1080"),
        ("http", {"HTTP_PROXY": "HTTP://p:80/"}, "http://p"),
        ("https", {"http_proxy": "p:1"}, "None"),
        ("https", {"https_proxy": "p:1", "HTTPS_PROXY": "q:1", "all_proxy": "r:1"}, "http://p:1"),
        ("https", {"https_proxy": "", "ALL_PROXY": "https://[::1]"}, "https://[::1]"),
        ("https", {"all_proxy": "p:1", "no_proxy": "", "NO_PROXY": "*"}, "None"),
        ("https", {"https_proxy": "", "HTTPS_PROXY": "q:1", "all_proxy": "r:1"}, "http://q:1"),
        ("https", {"all_proxy": "", "ALL_PROXY": "q:1"}, "http://q:1"),
        ("https", {"all_proxy": "socks5://p:1", "NO_PROXY": "*"}, "None"),
    ],
)
def test_which_variable_counts(scheme, variables, proxy):
    assert str(proxy_for(URL(f"{scheme}://a.test/"), variables)) == proxy


@pytest.mark.parametrize("password", ["q@7/x:y#z?", "q%407%2Fx%3Ay%23z%3F"])
def test_a_password_may_be_escaped_or_not(password):
    proxy = proxy_for(URL("http://a.test"), {"http_proxy": f"me:{password}@p:1"})
    assert (proxy.user, proxy.password, proxy.host) == ("me", "q@7/x:y#z?", "p")


@pytest.mark.parametrize(
    ("host", "no_proxy", "exempt"),
    [
        ("www.a.test", "b.test, A.test", True),
        ("a.test.", "b.test .a.test", True),
        ("nota.test", "a.test", False),
        ("a.test", "*.test,*", False),
        ("a.test:81", "a.test:81", True),
        ("a.test", "a.test:81", False),
        ("10.1.2.3", "10.0.0.0/8", True),
        ("10.1.2.3", "2.3,10.2.0.0/16,::/0,", False),
        ("[::1]:81", "::1", True),
    ],
)
def test_the_forms_of_no_proxy(host, no_proxy, exempt):
    proxy = proxy_for(URL(f"http://{host}/"), {"all_proxy": "p:1", "no_proxy": no_proxy})
    assert (proxy is None) == exempt


@pytest.mark.parametrize(
    "value", ["socks5h://me:w0rd@p:1", "me:w0rd@p:port", "me:w0rd@", "me:w0rd"]
)
def test_an_unusable_variable_is_named_and_not_quoted(value):
    with pytest.raises(ProxyError, match="ALL_PROXY") as caught:
        proxy_for(URL("http://a.test"), {"ALL_PROXY": value})
    assert "w0rd" not in str(caught.value)
