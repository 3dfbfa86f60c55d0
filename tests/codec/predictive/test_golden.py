"""Bytes that an earlier encoder wrote decode to the same bits, on any processor."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from lowrank_cli.codec.predictive.decode import decode

GOLDEN = Path(__file__).with_name("golden-65.npz")


def test_golden_encodings_decode_to_their_bits():
    with np.load(GOLDEN) as golden:
        names = [name.removesuffix(" data") for name in golden if name.endswith(" data")]
        assert len(names) > 20
        for name in names:
            expected, free = golden[f"{name} decoded"], golden.get(f"{name} free")
            decoded = decode(golden[f"{name} data"].tobytes(), expected.shape, expected.dtype, free)
            assert decoded.tobytes() == expected.tobytes(), name


@pytest.mark.slow
def test_so_they_do_without_vector_extensions_and_with_every_index_checked(tmp_path):
    plain = {"CPU_NAME": "generic", "CPU_FEATURES": "", "BOUNDSCHECK": "1", "CACHE_DIR": str(tmp_path)}
    environment = os.environ | {f"NUMBA_{name}": value for name, value in plain.items()}
    environment["NPY_DISABLE_CPU_FEATURES"] = " ".join(
        np.show_config("dicts")["SIMD Extensions"].get("found", ())
    )
    tests = (
        f"{__file__}::test_golden_encodings_decode_to_their_bits",
        GOLDEN.parents[1] / "array/test_golden.py",
    )
    subprocess.run([sys.executable, "-m", "pytest", "-q", *tests], env=environment, check=True)
