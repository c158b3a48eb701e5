import pytest

import dopgpu

# Model-labelled. A particle verb, a fronted object within two verb phrases, and a relative clause moved to the right.
TOY = """\
(TOP (S (NP-SB (N-HD 0=Ann)) (VP-HD (V-HD 1=woke) (P-SV 3=up)) (NP-OA (N-HD 2=Bob))) (punct 4=.))
(TOP (S (NP-SB (N-HD 0=Bob)) (VP-HD (V-HD 1=woke) (P-SV 2=up)) (NP-OA (N-HD 3=Ann))) (punct 4=.))
(TOP (S (NP-SB (N-HD 0=Ann)) (VP-HD (V-HD 1=saw)) (NP-OA (N-HD 2=Bob)) (P-MO 3=up)) (punct 4=.))
(TOP (S (VP-OC (VP-OC (NP-OA (N-HD 0=Bob)) (V-HD 3=seen)) (V-HD 4=have)) (V-HD 1=will) (NP-SB (N-HD 2=Ann))))
(TOP (S (VP-OC (NP-OA (N-HD 0=Ann)) (V-HD 3=seen)) (V-HD 1=has) (NP-SB (N-HD 2=Bob))) (punct 4=.))
(TOP (S (NP-SB (N-HD 0=Bob) (R-RC 3=smiling)) (VP-HD (V-HD 1=woke))) (punct 2=,) (punct 4=.))
(TOP (S (NP-SB (N-HD 0=Ann) (R-RC 4=smiling)) (VP-HD (V-HD 1=woke) (P-SV 3=up)) (NP-OA (N-HD 2=Bob))))
"""


@pytest.fixture(scope="session")
def toy_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("toy") / "toy.dbr"
    path.write_text(TOY)
    return path


@pytest.fixture(scope="session")
def toy(toy_file):
    return dopgpu.read_treebank(toy_file, discontinuous=True, treebank_format="discbracket")


@pytest.fixture(scope="session")
def toy_with_functions(toy_file):
    return dopgpu.read_treebank(toy_file, discontinuous=True, function_tags=True, treebank_format="discbracket")
