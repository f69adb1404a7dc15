"""The image's address, ``::``, on hosts with both families of IP and on hosts without IPv6."""

import errno
import socket

import httpx
import pytest

from isosketch.api.server import _bind
from tests.support.service import running_service


def test_the_service_starts_closed_on_every_address_and_serves_both_families(tmp_path):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6")
    with running_service(tmp_path, host="::", require_keys=True, no_auth=True) as service:
        for host in ("127.0.0.1", "[::1]"):
            url = f"http://{host}:{service.http.base_url.port}"
            assert httpx.get(f"{url}/readyz", trust_env=False).status_code == 200
            assert httpx.get(f"{url}/v1/projections", trust_env=False).status_code == 401
        assert "no API key exists" in service.log()


def test_without_ipv6_every_address_means_ipv4_and_a_specific_one_is_refused(monkeypatch):
    class Ipv4Only(socket.socket):
        def __init__(self, family, *rest):
            if family == socket.AF_INET6:
                raise OSError(errno.EAFNOSUPPORT, "Address family not supported by protocol")
            super().__init__(family, *rest)

    monkeypatch.setattr(socket, "socket", Ipv4Only)
    for host in ("::", "[::]"):
        with _bind(host, 0) as listener:
            assert listener.getsockname()[0] == "0.0.0.0"
    with pytest.raises(OSError, match="cannot listen on ::1"):
        _bind("::1", 0)
