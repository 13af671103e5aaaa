"""Running the product's commands inside an experiment."""

from jdcbct.cli import main


def run(*words: object) -> None:
    """Run `jdcbct` with these words in this process, and raise if it fails."""
    if main([str(word) for word in words]):
        raise RuntimeError(f"jdcbct {words[0]} failed")
