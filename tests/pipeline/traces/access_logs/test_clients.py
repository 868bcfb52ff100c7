import os
import subprocess
import sys

import numpy as np
import pyarrow as pa

from pipeline.traces.access_logs.clients import hash_into
from pipeline.traces.arrow_text import to_buffers


def digests(texts, is_address=False):
    found = np.zeros(len(texts), np.uint64)
    hash_into(*to_buffers(pa.array(texts)), is_address, np.zeros(2, np.uint64), found)
    return found.view(np.int64).tolist()


def test_the_digest_is_pythons_own_siphash():
    texts = ["abcdefghijklmnopqrstuvwxyz"[:n] for n in range(1, 26)]
    script = f"print(*(hash(text.encode()) for text in {texts}))"
    environment = os.environ | {"PYTHONHASHSEED": "0"}
    expected = subprocess.check_output([sys.executable, "-c", script], env=environment)
    assert digests(texts) == list(map(int, expected.split()))


def test_a_port_is_no_part_of_an_address():
    with_ports = ["192.0.2.1:80", "[::1]:80", "2001:db8::1:50000"]
    assert digests(with_ports, True) == digests(["192.0.2.1", "[::1]", "2001:db8::1"])
    others = ["2001:db8::1:80", "viewer:7"]
    assert digests(others, True) == digests(others)


def test_the_key_is_new_for_each_run_unless_it_is_given(read):
    def client(**settings):
        return read("time,video,client\n1,a,192.0.2.1\n", parts=True, **settings).client

    assert client() != client()
    assert client(client_key="a") == client(client_key="a") != client(client_key="b")
