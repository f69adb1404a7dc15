from hashlib import sha256
from itertools import pairwise

import numpy as np
import pytest

from isosketch.certificates.merkle import Tree, path_nbytes, root_from_path
from tests.certificates.corpus_reference import inclusion_path, tree_hash


def hashes_of(leaves):
    return b"".join(sha256(b"\0" + leaf).digest() for leaf in leaves)


def test_the_root_of_no_leaves_is_the_hash_of_nothing():
    assert Tree().root() == sha256(b"").digest()


def test_the_root_is_the_known_one_of_certificate_transparency():
    leaves = [
        "",
        "00",
        "10",
        "2021",
        "3031",
        "40414243",
        "5051525354555657",
        "606162636465666768696a6b6c6d6e6f",
    ]
    tree = Tree()
    tree.extend(hashes_of(map(bytes.fromhex, leaves)))
    assert tree.root().hex() == "5dc9da79a70659a9ad559cb701ded9a2ab9d823aad2f4960cfe370eff4604328"


@pytest.mark.parametrize("size", [*range(1, 19), 63, 64, 65, 201])
def test_roots_and_paths_are_the_rfcs_however_the_leaves_arrive(size):
    random = np.random.default_rng(size)
    leaves = [b"%d" % number for number in range(size)]
    wanted = range(size) if size < 20 else [0, size - 1, *random.integers(size, size=5).tolist()]
    cuts = [0, *sorted(random.integers(size + 1, size=4).tolist()), size]
    tree = Tree(wanted)
    for start, stop in pairwise(cuts):
        tree.extend(hashes_of(leaves[start:stop]))

    assert tree.root() == tree_hash(leaves)
    for leaf in wanted:
        path = tree.path(leaf)
        assert path == inclusion_path(leaf, leaves)
        assert len(path) == path_nbytes(leaf, size)
        assert root_from_path(hashes_of([leaves[leaf]]), leaf, size, path) == tree.root()
        assert root_from_path(hashes_of([b"other"]), leaf, size, path) != tree.root()
