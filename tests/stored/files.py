"""Opens a stored file in each of the ways that users have."""

import pickle
import shutil
import tempfile

import equinox as eqx
import orbax.checkpoint as ocp


def opened(folder, name, like, through=lambda read, like: read(like)):
    def by_orbax(like):
        with tempfile.TemporaryDirectory() as unpacked, ocp.StandardCheckpointer() as reader:
            shutil.unpack_archive(archive, unpacked)
            return reader.restore(unpacked, like)

    yield pickle.loads((folder / f"{name}.pickle").read_bytes())
    yield through(lambda like: eqx.tree_deserialise_leaves(folder / f"{name}.eqx", like), like)
    if (archive := folder / f"{name}.orbax.zip").exists():
        yield through(by_orbax, like)
