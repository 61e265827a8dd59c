"""Checks the manual: `links PAGE...` follows its links, and `run PAGE` runs a page's code blocks in order.

Shell blocks share one shell. Python, Rust and C blocks are whole programs. A `text` block right after another block is
what that block must print, where … stands for anything. A comment on the line before a block changes how it is run:

    <!-- not run: REASON -->
    <!-- file: NAME -->                 it is saved under that name
    <!-- background, until: WORDS -->   its lines that end in &, or else the block, run on once they have printed this

A page that starts no cluster itself gets the one that its `imipctl up` line describes.
"""

import contextlib
import json
import os
import re
import shlex
import signal
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BUILT = ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "debug"
BLOCK = re.compile(
    r"(?:^<!-- ([^\n]*) -->\n)?^```(\w+)\n(.*?)^```\n(?:```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE
)
PRELUDE = """
set -eo pipefail
await() { for _ in $(seq 600); do grep -qs -- "$2" "$1" && return; sleep 0.1; done; cat "$1" >&2; return 1; }
"""


@dataclass
class Block:
    directive: str
    language: str
    code: str
    output: str


def broken_links(page: Path) -> list[str]:
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor and target.is_file() else []
        anchors = [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]
        if not target.exists() or (anchor and anchor not in anchors):
            broken.append(f"{page}: {link} leads nowhere")
    return broken


def rust_libraries() -> str:
    """The flags with which rustc finds the client, and the crates that the examples use beside it."""
    command = ["cargo", "build", "--workspace", "--locked", "--offline", "--quiet", "--message-format=json"]
    artifacts = map(
        json.loads, subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout.splitlines()
    )
    flags = {
        artifact["target"]["name"]: f"--extern {artifact['target']['name']}={shlex.quote(file)}"
        for artifact in artifacts
        for file in artifact.get("filenames", [])
        if artifact["target"]["name"] in ("imip_client", "tokio", "serde") and file.endswith(".rlib")
    }
    return " ".join([f"-L {shlex.quote(str(BUILT / 'deps'))}", *flags.values()])


def commands(block: Block, name: str, folder: Path) -> str:
    """The shell commands that run one block, and leave what it prints in NAME.out."""
    directive, _, argument = block.directive.partition(": ")
    if directive == "file":
        (folder / argument).write_text(block.code)
        return ""
    if directive == "background, until":
        code = block.code if re.search(r" &\s*(#.*)?$", block.code, re.MULTILINE) else block.code.rstrip() + " &\n"
        waiting = rf" >{name}-$LINENO.log 2>&1 & await {name}-$LINENO.log {shlex.quote(argument)}"
        code = re.sub(r" &[ ]*(#.*)?$", lambda _: waiting, code, flags=re.MULTILINE)
    elif block.language == "sh":
        code = block.code
    else:
        source = name + {"python": ".py", "rust": ".rs", "c": ".c"}[block.language]
        (folder / source).write_text(block.code)
        if block.language == "python":
            code = f"python3 {source}\n"
        elif block.language == "rust":
            code = f"rustc --edition 2024 -D warnings {rust_libraries()} {source}\n./{name}\n"
        else:
            include, built = shlex.quote(str(ROOT / "wire/client/c/include")), shlex.quote(str(BUILT))
            code = f"cc -Wall -Werror -I{include} {source} {built}/libimip.a -pthread -lm -ldl -o {name}\n./{name}\n"
    return f"{{\n{code}}} >{name}.out\n"


def prints(output: str, expected: str) -> bool:
    """Whether each expected line stands in the output, in this order."""
    lines = (" ".join(line.split()).lower() for line in output.splitlines())
    patterns = (".*".join(map(re.escape, " ".join(line.split()).lower().split("…"))) for line in expected.splitlines())
    return all(any(re.fullmatch(pattern, line) for line in lines) for pattern in patterns)


def run(page: Path, folder: Path) -> list[str]:
    socket = folder / "imip.sock"
    text = page.read_text().replace("/tmp/imip.sock", str(socket))
    blocks = [Block(*found) for found in BLOCK.findall(text)]
    blocks = [
        it for it in blocks if it.language in ("sh", "python", "rust", "c") and not it.directive.startswith("not run")
    ]
    if not blocks:
        return [f"{page} has no code to run"]
    if not any("imipctl up" in block.code for block in blocks):
        up = re.search(r"imipctl up[^`&#\n]*--socket[^`&#\n]*", text)
        blocks.insert(0, Block("background, until: IMIP is up", "sh", f"{up[0] if up else 'false'}\n", ""))
    script = PRELUDE + "".join(commands(block, f"block{number}", folder) for number, block in enumerate(blocks))
    paths = {"PATH": f"{BUILT}:{os.environ['PATH']}", "PYTHONPATH": str(ROOT / "wire/client/python/src")}
    environment = {
        **os.environ,
        **paths,
        "IMIP_SOCKET": str(socket),
        "TMPDIR": str(folder),
        "XDG_RUNTIME_DIR": str(folder),
    }
    with (folder / "errors").open("a") as errors:
        shell = subprocess.Popen(
            ["bash", "-c", script], cwd=folder, env=environment, stderr=errors, start_new_session=True
        )
        try:
            has_failed = shell.wait(300) != 0
        except subprocess.TimeoutExpired:
            has_failed = True
            print("It has not ended within five minutes.", file=errors)
        finally:
            # Everything that the page has started is in the shell's process group.
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    outputs = [folder / f"block{number}.out" for number in range(len(blocks))]
    if has_failed:
        last = max(number for number, output in enumerate(outputs) if output.exists())
        errors_text = (folder / "errors").read_text()
        return [f"{page}: this block failed (status {shell.returncode}):\n{blocks[last].code}{errors_text}"]
    return [
        f"{page}: this block:\n{block.code}printed:\n{output.read_text()}and not:\n{block.output}"
        for block, output in zip(blocks, outputs, strict=True)
        if block.output and not prints(output.read_text(), block.output)
    ]


def main() -> int:
    command, *pages = sys.argv[1:]
    with tempfile.TemporaryDirectory(prefix="imip") as folder:
        if command == "links":
            faults = [fault for page in pages for fault in broken_links(Path(page))]
        else:
            faults = run(Path(pages[0]), Path(folder))
    print("\n".join(faults) or f"{command} {pages[0] if len(pages) == 1 else 'of every page'}: ok")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
