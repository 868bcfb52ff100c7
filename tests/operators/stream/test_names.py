import pickle

import numpy as np
import pytest
import xxhash

from operators.stream.names import Names


def test_keys_are_the_librarys_at_every_length():
    random = np.random.default_rng(0)
    texts = ["".join(random.choice(list("az/9é€"), n)) for n in range(200) for _ in range(5)]
    keys = Names.of(texts).keys().view(np.uint64)
    assert keys.tolist() == [xxhash.xxh3_64_intdigest(text.encode()) for text in texts]


def test_names_survive_selecting_joining_and_sending():
    columns = [Names.of([f"é{i}", "unwanted", str(i)])[::2] for i in range(1500)]
    expected = [name for i in range(1500) for name in (f"é{i}", str(i))][::-1]
    joined = Names.concat(columns).take(np.arange(3000)[::-1])
    sent = pickle.dumps(joined)
    assert b"unwanted" not in sent
    assert pickle.loads(sent).tolist() == joined.tolist() == expected
    assert (joined.keys() == Names.of(expected).keys()).all()


def test_an_id_too_long_for_a_span_is_refused():
    with pytest.raises(ValueError, match="70000 bytes"):
        Names.of(["x" * 70_000])
