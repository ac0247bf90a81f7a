"""Write requirements.lock: the installed version of everything that pyproject.toml needs."""

import tomllib
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).resolve().parent.parent
# Hatchling asks for this only during an editable build, so its metadata does not list it.
EDITABLE_BUILD = ["editables"]


def declared() -> list[str]:
    """The dependencies, every extra, and the build backend."""
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    project = settings["project"]
    extras = [line for extra in project.get("optional-dependencies", {}).values() for line in extra]
    return project["dependencies"] + extras + settings["build-system"]["requires"] + EDITABLE_BUILD


def applicable(lines: list[str], extra: str = "") -> list[Requirement]:
    requirements = map(Requirement, lines)
    return [r for r in requirements if not r.marker or r.marker.evaluate({"extra": extra})]


def installed(requirement: Requirement) -> metadata.Distribution:
    try:
        found = metadata.distribution(requirement.name)
        if requirement.specifier.contains(found.version, prereleases=True):
            return found
    except metadata.PackageNotFoundError:
        pass
    wanted = f"{requirement.name}{requirement.specifier}"
    raise SystemExit(f"{wanted} is not installed. Run: .venv/bin/python -m pip install '{wanted}'")


def closure(lines: list[str]) -> dict[str, str]:
    """The version of each package that these requirements reach."""
    versions: dict[str, str] = {}
    seen: set[tuple[str, str]] = set()
    pending = applicable(lines)
    while pending:
        requirement = pending.pop()
        name, found = canonicalize_name(requirement.name), installed(requirement)
        versions[name] = found.version
        for extra in ("", *requirement.extras):
            if (name, extra) not in seen:
                seen.add((name, extra))
                pending += applicable(found.requires or [], extra)
    return versions


def main() -> None:
    versions, lock = closure(declared()), ROOT / "requirements.lock"
    text = "".join(f"{name}=={versions[name]}\n" for name in sorted(versions))
    # Rewriting an unchanged lock would make the next `make` reinstall.
    if not lock.exists() or lock.read_text() != text:
        lock.write_text(text)
    print(f"{lock.name} pins {len(versions)} packages")


if __name__ == "__main__":
    main()
