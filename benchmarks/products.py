"""convert, derive and plot, each beside inflating its input: python -m benchmarks.products [FOLDER]"""

from pathlib import Path

from benchmarks.common import NMQFEED, baseline, cycle_folder, measure, median, products, scratch


def report(name: str, work: Path, command: str, paths: list[str], *options: object, runs: int = 3) -> None:
    (inputs := work / name).mkdir()
    for number, path in enumerate(paths):
        (inputs / f"{number}.gz").symlink_to(path)
    floor = baseline("inflate", inputs)
    cost = median([measure(NMQFEED, command, *paths, *options) for _ in range(runs)])
    print(f"{name:<38}{cost}   {cost.wall / floor.wall:5.1f} x inflating", flush=True)


if __name__ == "__main__":
    with scratch() as work:
        found = [entry for entry in products(cycle_folder(work)) if entry["format"] == "hmrg"]
        volumes = sorted(
            (e for e in found if e["nz"] > 1), key=lambda e: (e["nx"] * e["ny"], e["fields"][0]["valid_cells"])
        )
        nation, composites = (
            [e["file"] for e in volumes],
            [e["file"] for e in found if e["fields"][0]["name"] == "cref"],
        )
        report("derive the largest, stormiest tile", work, "derive", nation[-1:], "-o", work / "derived.netcdf.gz")
        report("plot the national composite", work, "plot", composites, "-o", work / "a.png")
        report("plot a national level", work, "plot", nation, "-o", work / "a.png", "--level", "3km")
        for to, name in (("nmq-netcdf", "a.gz"), ("cf-netcdf", "a.nc")):
            report(f"national 3-D grid to {to}", work, "convert", nation, "-o", work / name, "--to", to, runs=1)
