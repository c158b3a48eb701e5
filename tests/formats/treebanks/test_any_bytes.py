"""Every format in other encodings and line ends, and damaged at random."""

import gzip
import random
import re

import pytest
from treebank_files import read, told

from dopgpu import DopError, Tree, read_sentences
from dopgpu.formats.treebanks.table import FORMATS

SAMPLES = {
    "unlabelled": "( ( café otters ) ( caught ( a trout ) ) )\n((Herons wade) (in (the river)))\n",
    "alpino": '<?xml version="1.0" encoding="UTF-8"?>\n<alpino_ds>\n<node cat="top">\n<node cat="np">\n'
    '<node begin="0" pos="n" rel="hd" word="café"/>\n<node begin="2" pos="a" word="x"/>\n<node index="1"/>\n</node>\n'
    '<node begin="1" pos="punct" word=","/>\n</node>\n</alpino_ds>\n',
    "tiger": '<s><graph><terminals>\n<t id="1" word="café" pos="N"/>\n<t id="2" word="x" pos="V"/>\n</terminals>\n'
    '<nt id="3" cat="S">\n<edge label="HD" idref="1"/>\n</nt>\n</graph></s>\n',
    "export": "#FORMAT 3\n#BOS 1\ncafé\tN\t--\tHD\t500\nx\tV\t--\tOA\t501\ny\tP\t--\tMO\t500\n"
    "#500\tVP\t--\tHD\t501\n#501\tS\t--\t--\t0\n#EOS 1\n",
    "sinica": "#1:1.[1] S(agent:NP(Head:Na:café)|Head:VA:x)#.(PERIODCATEGORY)\n",
    "discbracket": "(S (VP (V 0=café) (P 2=y)) (N 1=x))\n",
    "spmrl": "( (S (N##lem=a|head=true## café)\n  (V##lem=b## x)))\n",
    "negra": "(S (N-SB café)\n  (V-HD x))\n",
    "historical": "( (IP-MAT (CODE <P_1>) (NP-SBJ *pro*)\n  (N café-café) (V x-x (lemma x)))\n  (ID A,1))\n",
    "enclosed": "(S (N (café))\n  (V (x)))\n",
    "floresta": "#1 café x.\n(STA+fcl (H+n café)\n  (P+v-fin x)\n  (.))\n",
    "penn": "(S (N café)\n  (SYM :\\)))\n",
    "conllu": "# text = café\n1\tcafé\t_\tX\tNN\t_\t0\troot\t_\t_\n\n",
    "tagged": "café_NN x_VB\n",
    "paragraphs": "café is open. It\nis late.\n\nFine.\n",
}


def read_as(name, path, **options):
    return read(path, **options)[0] if name in FORMATS else told(list, read_sentences(path, input_format=name))[0]


def test_every_format_has_a_sample():
    assert set(FORMATS) <= set(SAMPLES)


@pytest.mark.parametrize("name", SAMPLES)
def test_encodings_and_line_ends(write, name):
    expected = read_as(name, write(SAMPLES[name]))
    assert (expected[0].leaves() if name in FORMATS else expected[0].words)[0] == "café"
    for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1"):
        for end in ("\n", "\r\n", "\r", " \n"):
            assert read_as(name, write(SAMPLES[name].replace("\n", end), encoding=encoding)) == expected
    path = write("")
    path.write_bytes(gzip.compress(SAMPLES[name].replace("é", "e\u0301").rstrip().encode()))
    assert read_as(name, path) == expected


@pytest.mark.parametrize("name", SAMPLES)
def test_damage_gives_writable_trees_or_our_error(write, name):
    generator = random.Random(name)
    pieces = re.findall(r"\w+|\W", SAMPLES[name] * 2)
    for _ in range(100):
        damaged = list(pieces)
        for _ in range(generator.randint(1, 3)):
            start = generator.randrange(len(damaged))
            damaged[start : start + generator.choice([0, 1, 1, 4])] = generator.choices(
                pieces, k=generator.randint(0, 2)
            )
        path = write("".join(damaged))
        named = generator.choice([None, name if name in FORMATS else None])
        try:
            found = read_as(name, path, skip_broken=generator.random() < 0.5, treebank_format=named)
        except DopError as error:
            assert str(error).startswith(f"{path}, line ")
            assert len(str(error).splitlines()) == 1
        else:
            assert name not in FORMATS or all(Tree.parse(str(tree)) == tree and tree.leaves() for tree in found)
