"""Photos reach a model with the very values that Pillow and torchvision give."""

import io
import os
import struct
import subprocess
import zlib

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper
from PIL import Image, ImageOps, PngImagePlugin
from torchvision import transforms as T

IMAGENET = T.Normalize([0.485, 0.456, 0.406], [0.229, 0.224, 0.225])
BICUBIC = T.InterpolationMode.BICUBIC
ORIENTATION = 0x0112


def picture(height=45, width=61, mode="RGB"):
    pixels = np.random.default_rng([height, width]).integers(0, 256, (height, width, 4), np.uint8)
    rgba = Image.fromarray(pixels)
    if mode == "CMYK":
        return Image.fromarray(pixels, mode)
    return rgba.convert(mode) if "A" in mode else rgba.convert("RGB").convert(mode)


def encoded(image, kind, **options):
    file = io.BytesIO()
    image.save(file, kind, **options)
    return file.getvalue()


def raw_png(width, height, depth, colour_type, rows, interlaced=False, split=lambda data: [data]):
    """For what Pillow cannot write. `split` makes the chunks of the compressed pixels."""
    header = struct.pack(">IIBBBBB", width, height, depth, colour_type, 0, 0, interlaced)
    pixels = split(zlib.compress(b"".join(b"\0" + row for row in rows)))
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in (b"IHDR" + header, *(b"IDAT" + part for part in pixels), b"IEND")
    )


def png_with_texts(count, length):
    info = PngImagePlugin.PngInfo()
    info.add_text("note", " " * length, zip=True)
    info.chunks *= count
    return encoded(picture(), "PNG", pnginfo=info)


def raw_tiff(pixels, photometric, tags=None, tile=None, planar=False):
    """Big-endian and uncompressed, for what Pillow cannot write."""
    height, width, samples = pixels.shape
    pixels = pixels.astype(pixels.dtype.newbyteorder(">"))
    blocks = list(pixels.transpose(2, 0, 1)[..., None]) if planar else [pixels]
    if tile:
        padded = [np.pad(block, [(0, tile), (0, tile), (0, 0)]) for block in blocks]
        corners = [(y, x) for y in range(0, height, tile) for x in range(0, width, tile)]
        blocks = [plane[y : y + tile, x : x + tile] for plane in padded for y, x in corners]
    sizes = [block.nbytes for block in blocks]
    starts = [8 + i * sizes[0] for i in range(len(blocks))]
    fields = {256: width, 257: height, 258: 8 * pixels.itemsize, 262: photometric, 277: samples}
    fields |= {322: tile, 323: tile, 324: starts, 325: sizes} if tile else {273: starts, 279: sizes}
    fields |= {284: 1 + planar, **(tags or {})}
    body, entries = b"".join(block.tobytes() for block in blocks), b""
    for tag, value in sorted(fields.items()):
        values = np.array(value, ">u4", ndmin=1)
        place = values[0] if values.size == 1 else 8 + len(body)
        entries += struct.pack(">HHII", tag, 4, values.size, place)
        body += values.tobytes()
    directory = struct.pack(">H", len(fields)) + entries + bytes(4)
    return b"MM\0*" + struct.pack(">I", 8 + len(body)) + body + directory


def assert_like_torchvision(output, folder, steps, normalise=IMAGENET, mode="RGB", axes=(0, 1, 2)):
    prepare = T.Compose([*steps, T.ToTensor(), normalise])
    for row, path in zip(output, sorted(folder.iterdir()), strict=True):
        with Image.open(path) as image:
            expected = prepare(ImageOps.exif_transpose(image).convert(mode)).permute(axes)
        np.testing.assert_array_equal(row, expected.numpy().ravel(), path.name)


@pytest.fixture(scope="module")
def sizes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sizes")
    for size in [(1, 1), (3, 200), (32, 32), (33, 47), (256, 259), (375, 500), (641, 229)]:
        picture(*size).save(folder / f"{size}.png", compress_level=1)
    return folder


@pytest.mark.filterwarnings("ignore:Palette images")
def test_every_kind_of_photo(infer_alone, mirror, tmp_path):
    for mode in ("RGB", "L", "CMYK"):
        picture(mode=mode).save(tmp_path / f"{mode}.jpg")
        picture(mode=mode).save(tmp_path / f"{mode}-progressive.JPEG", progressive=True)
    for subsampling in (0, 1):
        picture().save(tmp_path / f"subsampled-{subsampling}.JPG", subsampling=subsampling)
    for mode in ("RGB", "RGBA", "L", "LA", "P", "1"):
        picture(mode=mode).save(tmp_path / f"{mode}.PNG")
    picture().quantize(16).save(tmp_path / "clear-palette.png", transparency=bytes(range(16)))
    picture().save(tmp_path / "really-png.jpg", "PNG")
    picture().save(tmp_path / "no extension é", "JPEG")
    (tmp_path / "trailer.jpg").write_bytes(encoded(picture(), "JPEG") + b"a motion photo's video")
    (tmp_path / "trailer.png").write_bytes(encoded(picture(), "PNG") + b"more")
    deep = np.random.default_rng(0).integers(0, 65536, (20, 30, 3)).astype(">u2")
    (tmp_path / "deep.png").write_bytes(raw_png(30, 20, 16, 2, [row.tobytes() for row in deep]))
    adam7 = [(0, 8, 0, 8), (0, 8, 4, 8), (4, 8, 0, 4), (0, 4, 2, 4), (2, 4, 0, 2), (0, 2, 1, 2)]
    passes = [np.array(picture())[y::dy, x::dx] for y, dy, x, dx in [*adam7, (1, 2, 0, 1)]]
    rows = [row.tobytes() for part in passes for row in part]
    (tmp_path / "interlaced.png").write_bytes(raw_png(61, 45, 8, 2, rows, interlaced=True))
    (tmp_path / "surplus.png").write_bytes(raw_png(4, 4, 2, 0, [b"\x1b"] * 5))
    for orientation in range(10):
        exif = Image.Exif()
        exif[ORIENTATION] = orientation
        for extension in ("jpg", "png"):
            picture(70, 131).save(tmp_path / f"turned-{orientation}.{extension}", exif=exif)
    output = infer_alone(mirror(3, 24, 40), tmp_path)
    assert_like_torchvision(output, tmp_path, [T.Resize((24, 40))])


def test_every_kind_of_webp_and_tiff(infer_alone, mirror, tmp_path):
    for mode in ("RGB", "RGBA", "L"):
        for lossless in (False, True):
            picture(mode=mode).save(tmp_path / f"{mode}-{lossless}.webp", lossless=lossless)
    for name in ("frames.webp", "pages.tif"):
        picture().save(tmp_path / name, save_all=True, append_images=[picture().rotate(180)])
    for mode in ("RGB", "RGBA", "L", "LA", "P", "1", "CMYK"):
        for compression in ("raw", "tiff_lzw", "tiff_adobe_deflate", "packbits"):
            picture(mode=mode).save(tmp_path / f"{mode}-{compression}.tif", compression=compression)
    picture(mode="1").save(tmp_path / "fax.TIFF", compression="group4")
    picture(300, 200).save(tmp_path / "strips.tif", compression="tiff_lzw")
    for mode in ("RGB", "YCbCr"):
        picture(mode=mode).save(tmp_path / f"{mode}-jpeg.tif", compression="jpeg")
    rgba = np.array(picture(mode="RGBA"))
    deep = np.random.default_rng(0).integers(0, 65536, (20, 30, 3)).astype("u2")
    (tmp_path / "deep.tif").write_bytes(raw_tiff(deep, 2))
    (tmp_path / "negative.tif").write_bytes(raw_tiff(rgba[..., :1], 0))
    (tmp_path / "premultiplied.tif").write_bytes(raw_tiff(rgba, 2, {338: 1}))
    output = infer_alone(mirror(3, 45, 61), tmp_path)
    assert_like_torchvision(output, tmp_path, [T.Resize((45, 61))])


def test_photos_that_equal_a_plain_png(infer_alone, mirror, tmp_path):
    """Pillow's versions differ on these, so each photo's reference is a twin."""
    pixels, png = np.array(picture()), encoded(picture(), "PNG")
    cases = [(png[:-cut], 1) for cut in (12, 8, 4, 1)]
    cases += [(raw_tiff(pixels, 2, tile=t, planar=p), 1) for t in (None, 16) for p in (False, True)]
    xmp = b'<rdf:Description tiff:Orientation="6"/>'
    cases.append((encoded(picture(), "WEBP", lossless=True, xmp=xmp), 6))
    cases.append((encoded(picture(), "TIFF", tiffinfo={700: xmp}), 6))
    for n in range(1, 9):
        cases.append((encoded(picture(), "WEBP", lossless=True, exif=exif_of(n).tobytes()), n))
        cases.append((raw_tiff(pixels, 2, {ORIENTATION: n}), n))
    for folder in ("photos", "twins"):
        (tmp_path / folder).mkdir()
    for i, (photo, orientation) in enumerate(cases):
        (tmp_path / "photos" / f"{i:02}").write_bytes(photo)
        picture().save(tmp_path / "twins" / f"{i:02}.png", exif=exif_of(orientation))
    (tmp_path / "photos" / "skipped.NEF").write_bytes(raw_tiff(pixels, 2))
    output = infer_alone(mirror(3, 24, 40), tmp_path / "photos")
    assert_like_torchvision(output, tmp_path / "twins", [T.Resize((24, 40))])


def exif_of(orientation):
    exif = Image.Exif()
    exif[0x010F] = "a camera"
    if orientation:
        exif[ORIENTATION] = orientation
    return exif


def with_xmp(kind, xmp, **options):
    if kind == "JPEG":
        plain, body = (
            encoded(picture(), kind, **options),
            b"http://ns.adobe.com/xap/1.0/\0" + xmp.encode(),
        )
        return plain[:2] + b"\xff\xe1" + struct.pack(">H", len(body) + 2) + body + plain[2:]
    info = PngImagePlugin.PngInfo()
    info.add_itxt("XML:com.adobe.xmp", xmp, zip=len(xmp) % 2)
    return encoded(picture(), kind, pnginfo=info, **options)


def test_xmp_turns_a_photo_unless_exif_has_an_orientation(infer_alone, mirror, tmp_path):
    """Older Pillows ignore XMP, so each photo's reference is a twin that has only EXIF."""
    attribute = '<rdf:Description tiff:Orientation="{}"/>'.format
    element = "<rdf:Description><tiff:Orientation>{}</tiff:Orientation></rdf:Description> ".format
    cases = []
    for kind in ("JPEG", "PNG"):
        cases += [
            (kind, with_xmp(kind, form(n) + " " * n), n)
            for n in range(10)
            for form in (attribute, element)
        ]
        cases += [(kind, with_xmp(kind, element(6), exif=exif_of(n)), n or 6) for n in (0, 1, 3)]
        cases += [
            (kind, with_xmp(kind, cut), 1) for cut in ("tiff:Orientation", 'tiff:Orientation="')
        ]
    info, digits = PngImagePlugin.PngInfo(), exif_of(8).tobytes().hex()
    info.add_text(
        "Raw profile type exif",
        f"\nexif\n{len(digits) // 2}\n{digits[:8]}\n{digits[8:]}\n",
        zip=True,
    )
    cases.append(("PNG", encoded(picture(), "PNG", pnginfo=info), 8))
    for folder in ("xmp", "twins"):
        (tmp_path / folder).mkdir()
    for i, (kind, photo, orientation) in enumerate(cases):
        (tmp_path / "xmp" / f"{i:02}").write_bytes(photo)
        picture().save(tmp_path / "twins" / f"{i:02}", kind, exif=exif_of(orientation))
    output = infer_alone(mirror(3, 24, 40), tmp_path / "xmp")
    assert_like_torchvision(output, tmp_path / "twins", [T.Resize((24, 40))])


@pytest.mark.parametrize("name", ["scan.png", "scan.tif"])
def test_sixteen_bit_grey_is_scaled_where_pillow_would_clip_it(infer_alone, mirror, tmp_path, name):
    levels = np.arange(256).reshape(16, 16)
    Image.fromarray((levels * 257).astype(np.uint16)).save(tmp_path / name)
    output = infer_alone(mirror(1, 16, 16), tmp_path, "--mean", 0, "--std", 1)
    np.testing.assert_allclose(output[0], levels.ravel() / 255, rtol=1e-6)


@pytest.mark.parametrize(
    ("shape", "flags", "steps"),
    [
        ((3, 224, 224), "", [T.Resize(256), T.CenterCrop(224)]),
        ((3, "h", "w"), "", [T.Resize(256), T.CenterCrop(224)]),
        ((3, 32, 32), "", [T.Resize((32, 32))]),
        (
            (3, 32, 32),
            "--resize 37 --interpolation bicubic",
            [T.Resize(37, BICUBIC), T.CenterCrop(32)],
        ),
        (
            (3, "h", "w"),
            "--resize 30x51 --crop 21x40",
            [T.Resize((30, 51)), T.CenterCrop((21, 40))],
        ),
        ((3, 32, 32), "--resize 21", [T.Resize(21), T.CenterCrop(32)]),
    ],
)
def test_resize_and_crop(infer_alone, mirror, sizes, shape, flags, steps):
    assert_like_torchvision(infer_alone(mirror(*shape), sizes, *flags.split()), sizes, steps)


def test_portable_code_gives_the_same(infer_alone, mirror, sizes):
    output = infer_alone(mirror(3, 32, 32), sizes, env={"DARKNIGHT_ISA": "portable"})
    assert_like_torchvision(output, sizes, [T.Resize((32, 32))])


def test_grey_and_channels_last_models(infer_alone, mirror, sizes):
    steps = [T.Resize((28, 28))]
    grey = infer_alone(mirror(1, 28, 28), sizes)
    assert_like_torchvision(grey, sizes, steps, T.Normalize(0.449, 0.226), mode="L")
    assert_like_torchvision(infer_alone(mirror(28, 28, 3), sizes), sizes, steps, axes=(1, 2, 0))


def byte_model(path, shape, weights):
    nodes = [
        helper.make_node("Cast", ["x"], ["real"], to=TensorProto.FLOAT),
        helper.make_node("Flatten", ["real"], ["flat"]),
        helper.make_node("MatMul", ["flat", "w"], ["y"]),
    ]
    x = helper.make_tensor_value_info("x", TensorProto.UINT8, shape)
    y = helper.make_tensor_value_info("y", TensorProto.FLOAT, [shape[0], None])
    graph = helper.make_graph(nodes, "bytes", [x], [y], [numpy_helper.from_array(weights, "w")])
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)]), path)
    return path


def levels_of(folder, mode="RGB"):
    photos = [Image.open(path).convert(mode) for path in sorted(folder.iterdir())]
    return np.stack([T.Resize((4, 6))(photo) for photo in photos])


@pytest.mark.parametrize(
    "shape", [("n", 4, 6, 3), (1, 4, 6, 3), (3, 3, 4, 6), ("n", 4, 6, 1), ("n", "h", "w", 3)]
)
def test_a_uint8_model_gets_plain_levels(darknight, infer_alone, sizes, tmp_path, shape):
    levels = levels_of(sizes, "L" if shape[3] == 1 else "RGB")
    expected = (levels.transpose(0, 3, 1, 2) if shape[1] == 3 else levels).reshape(7, -1)
    model = byte_model(tmp_path / "model.onnx", shape, np.eye(expected.shape[1], dtype="f4"))
    flags = ["--crop", "4x6"] if "h" in shape else []
    np.testing.assert_array_equal(infer_alone(model, sizes, *flags), expected)
    if shape[0] == "n":
        darknight("infer", model, sizes, *flags, "--scheme", "trusted", "-o", tmp_path / "y.npz")
        np.testing.assert_array_equal(np.load(tmp_path / "y.npz")["y"], expected)


def test_a_uint8_model_streams_through_workers(darknight, refusal, tmp_path):
    weights = np.random.default_rng(0).normal(size=(72, 5)).astype("f4")
    model, folder = byte_model(tmp_path / "m.onnx", ("n", 4, 6, 3), weights), tmp_path / "photos"
    folder.mkdir()
    for i in range(300):
        picture(1 + i % 20, 1 + i // 20).save(folder / f"{i:03}.png")
    command = ["infer", model, folder, "--scheme", "exact", "--offload", "all", "--top", 1]
    result = darknight(*command, "-o", tmp_path / "y.npy", "--mean", 0.5)
    expected = levels_of(folder).reshape(300, -1) @ weights
    np.testing.assert_allclose(np.load(tmp_path / "y.npy"), expected, atol=0.5)
    assert "mean and std do not apply" in result.stderr
    (folder / "100.png").write_bytes(encoded(picture(), "PNG")[:-400])
    result = darknight(*command, expect=1)
    assert "it goes on to its end" in result.stderr and result.stdout.count("\n") == 100
    assert "MatMul" in darknight("plan", model, folder).stdout
    np.save(tmp_path / "x.npy", np.zeros((1, 4, 6, 3), "u1"))
    assert "separate runs" in refusal(model, folder, tmp_path / "x.npy")


def test_sealed_photos_for_a_uint8_model(darknight, tmp_path):
    folder = tmp_path / "photos"
    folder.mkdir()
    for name in ("a.webp", "b.tif"):
        picture().save(folder / name)
    model = byte_model(tmp_path / "model.onnx", ("n", 4, 6, 3), np.eye(72, dtype="f4"))
    owner = ("--seal-key", "owner.key")
    for command in (
        ("keygen", "--seal", "owner"),
        ("keygen", "--seal", "trusted"),
        ("seal", folder, "--to", "trusted.pub", *owner, "-o", "x"),
        ("infer", model, "x", "--scheme", "trusted", "--seal-key", "trusted.key", "-o", "y"),
        ("unseal", "y", "--from", "x", *owner, "-o", "y.npy"),
    ):
        darknight(*command, cwd=tmp_path)
    np.testing.assert_array_equal(np.load(tmp_path / "y.npy"), levels_of(folder).reshape(2, -1))


def test_flags_override_metadata_one_by_one(infer_alone, mirror, sizes):
    model = mirror(3, 32, 32, resize="40", mean="0.1,0.2,0.3", std="9", interpolation="bicubic")
    output = infer_alone(model, sizes, "--std", "0.5")
    steps = [T.Resize(40, BICUBIC), T.CenterCrop(32)]
    assert_like_torchvision(output, sizes, steps, T.Normalize([0.1, 0.2, 0.3], 0.5))


def test_settings_that_cannot_work(refusal, mirror, sizes):
    assert "mirror.onnx: metadata darknight.std" in refusal(mirror(3, 8, 8, std="0"), sizes)
    assert "the crop is 9x9" in refusal(mirror(3, 8, 8), sizes, "--crop", 9)
    assert "not grey or RGB photos" in refusal(mirror(10), sizes)


def test_a_folder_is_read_in_order_past_stray_files(darknight, mirror, tmp_path):
    photos = ["B.png", "a/deep/x.png", "a/y.png", "c\x1b[2J\n.png"]
    for name in photos:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        picture().save(tmp_path / name)
    for name in (".DS_Store", "._B.png", "Thumbs.db", "notes.txt"):
        (tmp_path / name).write_text("stray")
    picture().save(tmp_path / "old.gif")
    (tmp_path / "a" / "loop").symlink_to(tmp_path)
    os.mkfifo(tmp_path / "pipe")
    result = darknight("infer", mirror(3, 8, 8), ".", "--scheme", "trusted", cwd=tmp_path)
    names = [line.split("\t")[0] for line in result.stdout.splitlines()]
    assert names == [f"./{name}" for name in [*photos[:3], "c?[2J?.png"]]
    assert "skipped 6 hidden or stray files and 1 image" in result.stderr
    assert "old.gif (GIF)" in result.stderr


DAMAGED = {
    "cut.jpg": (encoded(picture(), "JPEG")[:-400], "truncated"),
    "cut-progressive.jpg": (encoded(picture(), "JPEG", progressive=True)[:-400], "truncated"),
    "cut.png": (encoded(picture(), "PNG")[:-400], "truncated"),
    "changed.png": (encoded(picture(), "PNG").replace(b"\1", b"\2"), "damaged"),
    "empty.jpg": (b"", "empty"),
    "page.jpg": (b"<html>Not found</html>", "unknown format"),
    "web.jpg": (encoded(picture(), "GIF"), "GIF"),
    "cut.webp": (encoded(picture(), "WEBP")[:-400], "truncated"),
    "cut-lossless.webp": (encoded(picture(), "WEBP", lossless=True)[:-400], "truncated"),
    "cut.tif": (encoded(picture(), "TIFF")[:-400], "truncated"),
    "cut-lzw.tif": (encoded(picture(), "TIFF", compression="tiff_lzw")[:-400], "truncated"),
    "float.tif": (encoded(picture(mode="F"), "TIFF"), "32-bit samples are floats"),
    "bands.tif": (raw_tiff(np.zeros((4, 4, 6), "u1"), 1), "6 channels"),
    "preview.tif": (raw_tiff(np.zeros((4, 4, 3), "u1"), 2, {254: 1}), "preview"),
    "bomb.tif": (raw_tiff(np.zeros((4, 4, 3), "u1"), 2, {256: 70000}), "past the limit"),
    "rows-missing.png": (raw_png(4, 4, 8, 0, [bytes(4)] * 3)[:-12], "damaged"),
    "wrong-checksum.png": (
        raw_png(4, 4, 8, 0, [bytes(4)] * 4, split=lambda data: [data[:-4], b"junk"]),
        "damaged",
    ),
    "text-bomb.png": (png_with_texts(100, 1 << 20), "too much metadata"),
    "no-checksum.png": (encoded(picture(), "PNG")[:-14], "truncated"),
    "bomb.png": (raw_png(60000, 60000, 8, 0, [b""]), "past the limit"),
}


@pytest.mark.parametrize("name", DAMAGED)
def test_an_unreadable_photo_is_named(refusal, mirror, tmp_path, name):
    content, cause = DAMAGED[name]
    picture().save(tmp_path / "a.png")
    (tmp_path / name).write_bytes(content)
    assert cause in refusal(mirror(3, 8, 8), tmp_path).partition(f"/{name}: ")[2]


def test_missing_photos(refusal, mirror, tmp_path):
    assert f"{tmp_path} holds no JPEG, PNG" in refusal(mirror(3, 8, 8), tmp_path)
    assert "gone.jpg: No such file" in refusal(mirror(3, 8, 8), tmp_path / "gone.jpg")


def test_memory_does_not_grow_with_the_folder(bin_dir, mirror, tmp_path):
    model, photo = mirror(3, 128, 128), encoded(picture(16, 16), "PNG")

    def peak_kib(count):
        for index in range(count):
            (tmp_path / f"{index}.png").write_bytes(photo)
        # GNU time, because a child of this process would start from this process's peak.
        command = ["time", "-f", "%M", bin_dir / "darknight", "infer", model, tmp_path]
        env = {**os.environ, "ASAN_OPTIONS": "quarantine_size_mb=0"}
        result = subprocess.run(
            [*command, "--scheme", "trusted"], env=env, capture_output=True, check=True
        )
        assert result.stdout.count(b"\n") == count
        return int(result.stderr.split()[-1])

    few = peak_kib(100)
    assert peak_kib(400) - few < 300 * (3 * 128 * 128 * 4 // 1024) / 4
