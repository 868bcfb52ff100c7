import pytest

from pipeline.errors import HrsError
from pipeline.setup.directives import Configuration
from pipeline.setup.survey import Survey


def parsed(tmp_path, text):
    (tmp_path / "nginx.conf").write_text(text)
    return Configuration(tmp_path / "nginx.conf").root


def test_words_are_read_as_nginx_reads_them(tmp_path):
    root = parsed(tmp_path, r"""a b#c ${d}e 'f "g"' "h\"\.;" # i;
        j; k_by_lua_block { if x then y("}") end -- }'
        z = {[[}]]} } l{}# no line end""")  # fmt: skip
    assert [[found.name, *found.args] for found in root.children] == [
        ["a", "b#c", "${d}e", 'f "g"', r'h"\.;', "j"],
        ["k_by_lua_block"],
        ["l"],
    ]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("a;\nb {\n c }", ":3: unexpected }: is a ; missing"),
        ("a {\n", ":2: unexpected end of file"),
        ("a;\n}", ":2: unexpected }"),
        ("\na 'b;", ":2: a quote is not closed"),
        ("include *.conf;", "includes itself"),
    ],
)
def test_an_error_has_its_place(tmp_path, text, said):
    with pytest.raises(HrsError, match=said):
        parsed(tmp_path, text)


@pytest.mark.parametrize(
    ("path", "location"),
    [
        ("/a/x.ts", "/a/"),
        ("/a/x.MP4", r"~* (?<name>\w+)\.mp4$"),
        ("/b/x.mp4", "^~ /b/"),
        ("/a/x.m3u8", r"~\.m3u8$"),
        ("/a/exact.mp4", "= /a/exact.mp4"),
        ("/c", None),
    ],
)
def test_a_path_is_served_by_the_location_that_nginx_chooses(tmp_path, path, location):
    text = r"""http { proxy_cache_path c keys_zone=z:1m; proxy_cache z; server {
        location /a/ { PASS location ~\.m3u8$ { PASS } }
        location ~* (?<name>\w+)\.mp4$ { PASS } location ^~ /b/ { PASS }
        location = /a/exact.mp4 { PASS } location / { PASS proxy_cache off; } } }"""
    survey = Survey(parsed(tmp_path, text.replace("PASS", "proxy_pass http://o;")), tmp_path)
    serving = [" ".join(block.location.args) for block in survey.blocks if block.serves(path)]
    assert serving == [location] * bool(location)
