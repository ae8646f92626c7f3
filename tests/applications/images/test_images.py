"""Deblurring and denoising, against their normal equations, and through files."""

import json
import sys

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from PIL import Image
from scipy import ndimage

import sylvframe as sf
from helpers import distance, normal
from sylvframe.applications import blur, deblur, denoise, gaussian_kernel, uniform_kernel


def scene(rows=60, columns=80):
    """A slope, a disc and a bar, in three colours."""
    y, x = np.ogrid[0 : 1 : rows * 1j, 0 : 1 : columns * 1j]
    disc, bar = (x - 0.35) ** 2 + (y - 0.5) ** 2 < 0.07, (abs(x - 0.8) < 0.06) & (y > 0.2)
    return np.dstack(
        [60 + 40 * x + 100 * disc, 190 - 30 * y - 110 * bar, 70 + 60 * disc + 90 * bar]
    )


def noisy(image, deviation):
    return image + deviation * np.random.default_rng(1).standard_normal(image.shape)


def gain(restored, given, original):
    return 20 * np.log10(distance(given, original) / distance(restored, original))


@pytest.mark.parametrize(
    "kernel", [gaussian_kernel(1.5), uniform_kernel(9), np.array([0.7, 0.3, 0])]
)
def test_blur_is_a_convolution_with_mirrored_edges(kernel):
    image = normal(7, 30)
    true = ndimage.convolve1d(ndimage.convolve1d(image, kernel, 0), uniform_kernel(1), 1)
    assert_allclose(blur(image, kernel, uniform_kernel(1)), true, atol=1e-14)


def influence(H1, H2, weight, ridge):
    """The blur, and the matrix that restores, on vectorised images."""
    D1, D2 = (np.diff(np.eye(len(H)), axis=0) for H in (H1, H2))
    penalty = np.kron(*(D.T @ D + ridge * np.eye(D.shape[1]) for D in (D1, D2)))
    H = np.kron(H1, H2)
    return H, la.solve(H.T @ H + weight**2 * penalty, H.T)


@pytest.mark.parametrize("ridge", [0, 0.3])
@pytest.mark.ranks
def test_deblurring_solves_the_normal_equations(ridge, any_comm):
    G, H1, H2 = normal(9, 12), np.eye(9) + normal(9, 9, 1) / 5, np.eye(12) + normal(12, 12, 2) / 5
    result = deblur(G, H1, H2, weight=0.4, ridge=ridge, comm=any_comm)
    assert_allclose(result.image.ravel(), influence(H1, H2, 0.4, ridge)[1] @ G.ravel(), atol=1e-8)


def test_the_weight_minimises_the_cross_validation_score():
    H1, H2 = (3 * la.toeplitz(0.6 ** np.arange(n) ** 2) for n in (14, 17))
    G = noisy(H1 @ scene(14, 17)[:, :, 0] @ H2.T, 60)

    def score(weight):
        H, restoring = influence(H1, H2, weight, 0.3)
        rest = np.eye(G.size) - H @ restoring
        return la.norm(rest @ G.ravel()) ** 2 / np.trace(rest) ** 2

    weight = deblur(G, H1, H2, ridge=0.3).weight
    assert score(weight) <= 1.001 * min(map(score, np.geomspace(weight / 300, weight * 300, 40)))


@pytest.mark.parametrize("kernel", [gaussian_kernel(2), uniform_kernel(2)])
@pytest.mark.parametrize("colours", [0, slice(3)])
def test_deblurring_sharpens(kernel, colours, any_comm):
    original = scene()[:, :, colours]
    given = noisy(blur(original, kernel), 0.5)
    assert gain(deblur(given, kernel, comm=any_comm).image, given, original) > 2


@pytest.mark.ranks
def test_deblurring_to_a_rank(any_comm):
    original, kernel = scene()[:, :, 0], gaussian_kernel(2)
    given = noisy(blur(original, kernel), 0.5)
    result = deblur(given, kernel, rank=10, comm=any_comm)
    assert (result.method, np.linalg.matrix_rank(result.image, 1e-6)) == ("syirka", 10)
    assert gain(result.image, given, original) > 1.5


def markov_field(shape, correlations):
    left, right = (
        la.toeplitz(rho ** np.arange(n)) for n, rho in zip(shape, correlations, strict=True)
    )
    return la.cholesky(left).T @ normal(*shape) @ la.cholesky(right), left, right


@pytest.mark.ranks
def test_denoising_is_wieners_filter(any_comm):
    original, left, right = markov_field((200, 260), (0.9, 0.7))
    given = noisy(original, 0.5)
    (a, U), (b, V) = la.eigh(left), la.eigh(right)
    ideal = U @ (np.outer(a, b) / (np.outer(a, b) + 0.25) * (U.T @ given @ V)) @ V.T
    assert distance(denoise(given + 7, 0.5, comm=any_comm).image - 7, ideal) < 0.02


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_denoising_estimates_the_noise(scale, any_comm):
    original = scene()
    given = noisy(original, 20)
    result = denoise(scale * given, comm=any_comm)
    assert gain(result.image / scale, given, original) > 5
    assert result.weight == pytest.approx(denoise(given, 20).weight, rel=0.1)


@pytest.mark.parametrize("image", [np.zeros((5, 6)), np.full((5, 6, 3), 9, np.uint8)])
def test_a_blank_image_stays_blank(image):
    assert_allclose(denoise(image).image, image, atol=1e-9)
    assert_allclose(deblur(image, uniform_kernel(1)).image, image, atol=1e-3)


def test_denoising_does_not_blur_detail_that_stands_out_from_little_noise():
    original = scene() + 10 * normal(60, 80)[:, :, None]
    given = noisy(original, 2)
    assert gain(denoise(given, 2).image, given, original) > 0


def test_a_single_row():
    original = scene(3, 300)[1:2, :, 0]
    given = noisy(original, 10)
    assert gain(denoise(given, 10).image, given, original) > 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: denoise(np.ones(5)), "rows, columns"),
        (lambda: denoise(np.ones((3, 50, 60))), "colours must come last"),
        (lambda: denoise(np.full((4, 4), np.nan)), "NaN"),
        (lambda: denoise(np.eye(2)), "cannot be estimated"),
        (lambda: denoise(np.eye(4), -1), "noise must be"),
        (lambda: deblur(np.eye(4), [0.5, 0.5]), "middle one"),
        (lambda: deblur(np.eye(4), np.eye(3)), "must be 4 x 4"),
        (lambda: deblur(np.eye(4), [0, 0, 0]), "not zero"),
        (lambda: deblur(np.eye(4), [1], weight=-1), "weight must be"),
        (lambda: deblur(np.eye(4), [1], ridge=None), "ridge must be"),
        (lambda: denoise([[1, 2], [1]]), "differ in length"),
        (lambda: gaussian_kernel(0), "sigma"),
        (lambda: gaussian_kernel(1e308), "sigma"),
        (lambda: uniform_kernel(1.5), "radius"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(sf.InputError, match=message):
        call()


@pytest.mark.mpi(min_size=2)
def test_an_image_that_differs_between_the_ranks(comm):
    with pytest.raises(sf.InputError, match="differs between the ranks"):
        denoise(scene() + comm.rank, 1, comm=comm)


def write(command, name, pixels, **settings):
    command.ranks.once(lambda: Image.fromarray(pixels).save(name, **settings))


def read(name):
    with Image.open(name) as image:
        return np.asarray(image)


@pytest.mark.parametrize(
    ("flags", "least"),
    [("--blur gaussian:2,uniform:3", 2), ("--blur gaussian:2:8,uniform:3 --rank 12", 1), ("", 5)],
)
def test_the_command(flags, least, command, folder):
    original = scene()
    given = blur(original, gaussian_kernel(2), uniform_kernel(3)) if flags else noisy(original, 20)
    write(command, "in.png", given.clip(0, 255).round().astype(np.uint8))
    result = command(f"restore in.png out.png {flags} --json --plot both.png")
    assert result.status == 0
    assert json.loads(result.out)["shape"] == [60, 80, 3]
    assert gain(read("out.png"), given, original) > least
    assert (folder / "both.png").exists()


def test_depth_opacity_and_orientation_are_kept(command):
    grey = scene()[:, :, 0].round()
    opacity, turned = np.full(grey.shape, 77), Image.Exif()
    turned[0x0112] = 6
    files = {
        "deep.png": ((200 * grey).astype(np.uint16), {}),
        "float.tiff": ((grey / 100 - 1).astype(np.float32), {}),
        "clear.png": (np.dstack([grey, opacity]).astype(np.uint8), {}),
        "turned.png": (grey.astype(np.uint8), {"exif": turned}),
    }
    for name, (pixels, settings) in files.items():
        write(command, name, pixels, **settings)
        assert command(f"restore {name} new-{name} --noise 0").status == 0
        assert_allclose(
            read(f"new-{name}"), np.rot90(pixels, -1) if settings else pixels, atol=1e-6
        )
    for line in ("deep.png new.webp", "float.tiff new.png"):
        assert "the format holds no" in command(f"restore {line}").err
    assert command("restore deep.png deep.pgm --noise 0").status == 0
    assert command("restore deep.pgm again.png --noise 1e-200").status == 0
    assert_allclose(read("again.png"), files["deep.png"][0])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("in.png in.png", "one of the inputs"),
        ("in.png out.xyz", "must end in .png"),
        ("in.png out.jpg", "holds no opacity"),
        ("in.png out.bmp", "holds no opacity"),
        ("in.png out.gif", "must end in .png"),
        ("in.png out.png --plot in.png", "also an input"),
        ("in.png out.png --plot ./out.png", "also an input"),
        ("in.png out.png --blur uniform:1 --weight 1e200", "weight must be"),
        ("missing.png out.png", "No such file"),
        ("text.png out.png", "no image"),
        ("short.png out.png", "cut short"),
        ("in.png out.png --blur motion:3", "uniform:RADIUS"),
        ("in.png out.png --blur gaussian:0", "sigma"),
        ("in.png out.png --rank 3", "needs --blur"),
        ("in.png out.png --blur uniform:1 --noise 3", "--weight instead"),
    ],
)
@pytest.mark.ranks
def test_the_command_refuses(line, message, command, folder):
    write(command, "in.png", noisy(np.zeros((30, 30, 4)), 50).astype(int).astype(np.uint8))
    for name, content in (
        ("text.png", b"words"),
        ("short.png", (folder / "in.png").read_bytes()[:999]),
    ):
        command.ranks.once(lambda name=name, content=content: (folder / name).write_bytes(content))
    result = command(f"restore {line}")
    assert (result.status, result.out) == (2, "")
    assert message in result.err
    assert len(list(folder.iterdir())) == 3


def test_a_missing_pillow_is_named(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "PIL", None)
    result = command("restore in.png out.png")
    assert result.status == 2
    assert "pip install Pillow" in result.err
