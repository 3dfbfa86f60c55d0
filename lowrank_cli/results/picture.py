"""A result that is a picture: a .lrk file, or any image that is measured against its original."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from lowrank_cli.codec.image.quality import measure, singular_value_errors, ssim
from lowrank_cli.codec.image.target import Target
from lowrank_cli.errors import InputError
from lowrank_cli.formats.io.atomic import write_bytes
from lowrank_cli.formats.picture.reader import load_picture
from lowrank_cli.formats.picture.samples import SUFFIXES, Picture
from lowrank_cli.formats.picture.writer import render
from lowrank_cli.formats.suffixes import check_suffix
from lowrank_cli.plots.evaluation import plot_pictures
from lowrank_cli.results.base import Check, Result, announcing_compilation, is_lrk, optimum
from lowrank_cli.results.records import PictureDescribed, PictureEvaluated, PictureWritten, Record
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.runtime.wording import picture_kind

if TYPE_CHECKING:
    from lowrank_cli.codec.image.lrk import StoredPicture


class PictureFile(Result):
    def __init__(self, path: Path) -> None:
        self.path = path

    def default_suffix(self) -> str:
        return ".png"

    def describe(self) -> Record:
        contents = self._decode(Watcher())
        factors, target = contents.factors, contents.target
        json: dict[str, Any] = {
            "input": str(self.path),
            "kind": "picture",
            "format_version": contents.version,
        }
        json |= {"alpha": contents.alpha is not None, "profile": bool(contents.profile)}
        json |= {"metadata": contents.metadata.names, "every_tile": bool(target and target.kind == "tiles")}
        json |= {
            "shape": contents.shape,
            "depth": contents.depth,
            "layout": factors.layout,
            "rank": factors.rank,
        }
        json |= {"target": target and target.as_json(), "input_bytes": self.path.stat().st_size}
        return PictureDescribed(json, target)

    def evaluate(self, check: Check, watcher: Watcher) -> Record:
        path, source = self.path, check.source
        with watcher.working("measuring"):
            contents = self._decode(watcher) if is_lrk(path) else None
            copy = contents.picture() if contents else load_picture(path, watcher)[0]
            picture, _ = load_picture(source, watcher)
            _check_alike(picture, copy, f"{source} and {path}", watcher)
            distortion, similarity = measure(picture, copy), ssim(picture, copy)
            least_errors = singular_value_errors(picture) if check.optimal else None
        target = Target("tol", check.tol) if check.tol else contents.target if contents else None
        rank, size = contents.factors.rank if contents else None, path.stat().st_size
        tol, met = distortion.tolerance(target) if target else None, not target or distortion.meets(target)
        json = {
            "input": str(source),
            "file": str(path),
            "rank": rank,
            "error": distortion.relative,
            "tol": tol,
        }
        json |= {
            "converged": met,
            "psnr": distortion.psnr,
            "worst_tile_psnr": distortion.worst_psnr,
            "ssim": similarity,
        }
        json |= {"bits_per_pixel": picture.bits_per_pixel(size)}
        if least_errors is not None:
            json |= optimum(least_errors, tol or distortion.relative, rank)
        if check.plot:
            plot_pictures(check.plot, picture, copy, (source.name, f"{path.name}: {distortion.psnr:.2f} dB"))
        missed = f"{path} misses {target} against {source}. Check the input, or compress it again."
        return PictureEvaluated(json, size, distortion, target, missed=None if met else missed)

    def reconstruct(self, output: Path, memory: int | None, watcher: Watcher) -> Record:
        check_suffix(output, "a picture", SUFFIXES)
        with watcher.working("decoding"):
            contents = self._decode(watcher)
            picture, rank = contents.picture(), contents.factors.rank
        del contents
        return write_picture(picture, output, {"input": str(self.path), "rank": rank}, watcher)

    def _decode(self, watcher: Watcher) -> "StoredPicture":
        from lowrank_cli.codec.image import lrk  # Numba is loaded only when it is needed

        with announcing_compilation(watcher):
            return lrk.decode(self.path.read_bytes(), str(self.path))


def write_picture(picture: Picture, output: Path, json: dict[str, Any], watcher: Watcher) -> Record:
    with watcher.working(f"writing {output.name}"):
        data, written = render(picture, output)
        write_bytes(output, data)
    json = json | {"output": str(output), "shape": picture.pixels.shape, "output_bytes": len(data)}
    if written is picture or not (added := measure(picture, written)).squares:
        return PictureWritten(json, picture.depth, None, warnings=written.warnings)
    json |= {"added_error": added.relative, "added_psnr": added.psnr}
    lossy = f"{output.suffix} is lossy, and adds an error of {added.relative:.3g}. A .png adds none."
    return PictureWritten(json, picture.depth, added, warnings=[*written.warnings, lossy])


def _check_alike(picture: Picture, copy: Picture, names: str, watcher: Watcher) -> None:
    if picture.pixels.shape[:2] != copy.pixels.shape[:2]:
        raise InputError(
            f"{names} differ in size: {picture_kind(picture.pixels.shape, picture.depth)} against "
            f"{picture_kind(copy.pixels.shape, copy.depth)}. Give the picture that was compressed."
        )
    if not copy.has_alpha_of(picture):
        watcher.warn(f"{names} differ in transparency. The figures are for colour alone.")
