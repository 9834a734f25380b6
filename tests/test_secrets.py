"""No part of a URL that can hold a secret appears anywhere."""

import base64
import logging
import random
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

import whe_dask as whe
from tests.support.scans import contents, ct, names, save_nifti
from whe_dask import errors
from whe_dask.addresses import Address

# {0} and {1} are the halves of a secret.
LOGINS = (
    "",
    "me:{0}{1}@",
    "me:{0}/{1}@",
    "{0}{1}@",
    "me@site.invalid:{0}{1}@",
    "me:{0}@{1}@",
    "me:{0} {1}@",
    "me:{0}?#{1}@",
)
TAILS = ("", "?sig={0}/{1}", "?{0}{1}", "#{0}{1}", "?a=1&token={0}#b={1}")


@pytest.fixture
def server(tmp_path):
    """Yields its host and port, and the logins that it got."""
    logins = []

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            logins.append(base64.b64decode(self.headers.get("Authorization", "")[6:]).decode())

    save_nifti(tmp_path / "served/a.nii", ct())
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path / "served")) as own:
        threading.Thread(target=own.serve_forever, args=[0.01], daemon=True).start()
        yield f"127.0.0.1:{own.server_port}", logins
        own.shutdown()


@pytest.mark.parametrize("seed", range(4))
def test_a_secret_in_any_part_shows_nowhere(tmp_path, server, bucket, capsys, caplog, monkeypatch, seed):
    from whe_dask.cli import run

    rng, work = random.Random(seed), tmp_path / "work"
    work.mkdir()
    monkeypatch.chdir(work)
    caplog.set_level(logging.DEBUG, "whe_dask")
    (config := tmp_path / "c.toml").write_text(
        f'[storage_options.s3]\nendpoint_url = "{bucket.options["endpoint_url"]}"'
    )
    for number, login in enumerate(LOGINS):
        halves = ["x" + rng.randbytes(5).hex() for _ in range(2)]
        scheme, host = rng.choice([("http", server[0]), ("http", server[0]), ("s3", bucket.name)])
        start, tail = (
            rng.choice(["", "", "", "simplecache::"]) + f"{scheme}://{login}{host}",
            rng.choice(TAILS[not login :]),
        )
        urls = [f"{start}/{name}{tail}".format(*halves) for name in ("a.nii", "absent.nii")]
        for arguments in (
            ["info", urls[0], "--json"],
            ["map", urls[0], f"{number}.nii", "--json", "--mask", urls[number % 2]],
            ["map", tmp_path / "served/a.nii", urls[1]],
            ["map", "a.nii", "b.nii", urls[0]],
            ["map", "a.nii", "b.nii", f"--axis={urls[0]}"],
        ):
            run([*map(str, arguments), "--config", str(config)])
        try:
            returned = repr(whe.process_many(urls, f"batch{number}", config=config))
        except whe.WheError as error:
            returned = str(error)
        everything = "".join([*capsys.readouterr(), caplog.text, returned, repr(contents(work))])
        assert not any(half in everything for half in halves), urls[0]
    assert not any("::" in name for name in names(work))


@pytest.mark.parametrize("login", ["me:pa/ss", "me@site.invalid:p@ss", "token"])
def test_the_server_gets_the_login(server, login):
    assert whe.open_volume(f"http://{login}@{server[0]}/a.nii#part").name == f"http://{server[0]}/a.nii"
    assert {each.rstrip(":") for each in server[1]} == {login}


@pytest.mark.parametrize(
    "url",
    ["s3://b/scan@2.nii", "s3://b/case#1/what?.nii", "http://[::1]:80/a@b", "abfs://box@me.dfs.core.windows.net/a"],
)
def test_what_is_no_secret_stays(url):
    assert (str(Address.of(url)), Address.of(url).fault) == (url, None)


def test_a_copy_shows_as_its_url_whichever_temporary_folders_were_used(monkeypatch, tmp_path):
    folders = [Path(tmp_path.anchor, *tmp_path.parts[-depth:]) for depth in range(1, len(tmp_path.parts))]
    monkeypatch.setattr(errors, "_staging_folders", list(map(str, folders)))
    assert errors.public(str(tmp_path / f"{errors.STAGING_PREFIX}x" / "s3" / "b" / "a.nii")) == "s3://b/a.nii"
