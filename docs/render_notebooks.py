"""Write each notebook, with its stored outputs, as a page in `docs/notebooks/`."""

import base64
import json
from pathlib import Path

DOCS = Path(__file__).resolve().parent


def files_for(path: Path) -> dict[str, bytes]:
    """The page and its pictures, by their names."""
    parts, files = [], {}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            if "image/png" in data:
                name = f"{path.stem}_{len(files) + 1}.png"
                files[name] = base64.b64decode("".join(data["image/png"]))
                parts.append(f"![The plot that the code above draws]({name})")
            elif text := "".join(output.get("text") or data.get("text/plain", "")):
                parts.append(f"```text\n{text.rstrip()}\n```")
    parts.append(f"This page is rendered from `notebooks/{path.name}`.\n")
    return files | {f"{path.stem}.md": "\n\n".join(parts).encode()}


def rendered() -> dict[str, bytes]:
    paths = sorted((DOCS.parent / "notebooks").glob("*.ipynb"))
    return {name: content for path in paths for name, content in files_for(path).items()}


if __name__ == "__main__":
    folder = DOCS / "notebooks"
    folder.mkdir(exist_ok=True)
    for old in folder.iterdir():
        old.unlink()
    for name, content in rendered().items():
        (folder / name).write_bytes(content)
