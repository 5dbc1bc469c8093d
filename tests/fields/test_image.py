import numpy as np
import pytest

import spherejax as sj


def test_an_image_is_never_saved_over_its_file_or_under_another_format(tmp_path):
    np.save(source := tmp_path / "map.npy", np.eye(4, 8))
    image = sj.fields.Image.load(source)
    with pytest.raises(ValueError, match="is the input"):
        image.save(tmp_path / "." / "map.npy")
    with pytest.raises(ValueError, match=r"must end in \.npy"):
        image.save(tmp_path / "map.png")
    image.save(tmp_path / "copy.npy")
    assert (tmp_path / "copy.npy").read_bytes() == source.read_bytes()
