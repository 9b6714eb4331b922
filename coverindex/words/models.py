"""Finds a Whisper model, and converts it to CTranslate2's format once, without PyTorch."""

import hashlib
import importlib
import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from coverindex.errors import CoverIndexError, InputError
from coverindex.platform.files import cache_folder
from coverindex.sources.files import describe, refusing

DEFAULT_MODEL = "openai/whisper-base"
_SIZES = re.compile(r"(tiny|base|small|medium)(\.en)?|large(-v\d(-turbo)?)?")
_CONVERTED = ("model.bin", "config.json", "vocabulary.json", "vocabulary.txt")
_ORIGINAL = ("model.safetensors", "config.json", "tokenizer.json", "generation_config.json")

Report = Callable[[str], None]


def require(module: str) -> ModuleType:
    """Import a library of the `words` extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        advice = 'install it as in pip install ".[words]"'
        raise CoverIndexError(f"sung words need the words extra ({error}): {advice}") from None


def model_name(model: str | Path) -> str:
    """The name that transcripts carry: the hub's, or a folder's own. `base` is OpenAI's base."""
    if _is_folder(model):
        return Path(model).expanduser().resolve().name
    return f"openai/whisper-{model}" if _SIZES.fullmatch(str(model)) else str(model)


def model_folder(model: str | Path, report: Report | None = None) -> Path:
    """Return a folder that holds `model` in CTranslate2's format.

    `model` is a size, a hub name or a folder, either converted or with safetensors weights.
    What has to be downloaded or converted goes into the user's cache, and needs no network
    after that. `report` is told of each slow step, and turns on the hub's progress bars.
    """
    source = Path(model).expanduser() if _is_folder(model) else None
    if source and (source / "model.bin").is_file():
        return source
    name = identity = model_name(model)
    if source:
        if not (source / _ORIGINAL[0]).is_file():
            raise InputError(model, "is not a folder with a model.bin or a model.safetensors")
        status = (source / _ORIGINAL[0]).stat()
        identity = f"{source.resolve()} {status.st_size} {status.st_mtime_ns}"
    digest = hashlib.sha256(os.fsencode(identity)).hexdigest()[:12]
    target = cache_folder() / "models" / f"{re.sub(r'[^A-Za-z0-9.]+', '-', name)[-60:]}-{digest}"
    if (target / "model.bin").is_file():
        return target
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".unfinished-") as scratch:
            ready = source or _download(name, Path(scratch, "download"), report)
            if not (ready / "model.bin").is_file():
                if report:
                    report(f"Converting {name}, once")
                ready = _convert(name, ready, Path(scratch, "converted"))
            _publish(ready, target)
    except OSError as error:
        raise InputError(target.parent, f"cannot hold the model: {describe(error)}") from None
    return target


def _is_folder(model: str | Path) -> bool:
    """Whether a path is meant. A hub name has at most one slash, and begins with a letter."""
    if isinstance(model, str) and _SIZES.fullmatch(model):
        return False
    is_name = isinstance(model, str) and re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", model)
    return not is_name or os.path.exists(model)


def _publish(ready: Path, target: Path) -> None:
    """Rename a finished model into place, so that no process ever sees half of one."""
    if target.exists() and not (target / "model.bin").is_file():
        shutil.rmtree(target, ignore_errors=True)
    try:
        ready.rename(target)
    except OSError:
        if not target.is_dir():  # Otherwise another process was quicker.
            raise


def _download(name: str, folder: Path, report: Report | None) -> Path:
    """Fetch into `folder`, not the hub's cache: the original weights are not needed again."""
    hub = require("huggingface_hub")
    if report:
        report(f"Downloading {name}, once")
    try:
        listed = hub.list_repo_files(name)
        wanted = _CONVERTED if "model.bin" in listed else _ORIGINAL
        if missing := [file for file in wanted[:2] if file not in listed]:
            raise InputError(name, f"is not a Whisper model: it has no {missing[0]}")
        with hub.utils.disable_progress_bars() if not report else nullcontext():
            for file in wanted:
                if file in listed:
                    hub.hf_hub_download(name, file, local_dir=folder)
    except InputError:
        raise
    except Exception as error:  # The hub's client and its HTTP library raise all sorts.
        cause = describe(error).strip().splitlines()[0]
        advice = "check the name and the network, or give a folder that holds the model"
        raise InputError(name, f"the model cannot be downloaded ({cause}); {advice}") from None
    return folder


def _convert(name: str, source: Path, target: Path) -> Path:
    """Fill CTranslate2's description of Whisper from safetensors weights, and save it as int8."""
    specs, safetensors = require("ctranslate2.specs"), require("safetensors.numpy")
    with refusing(name, "is not a Whisper model that can be converted"):
        config = json.loads((source / "config.json").read_bytes())
        generation = json.loads((source / "generation_config.json").read_bytes())
        weights = safetensors.load_file(source / "model.safetensors")
        spec = specs.WhisperSpec(
            config["encoder_layers"],
            config["encoder_attention_heads"],
            config["decoder_layers"],
            config["decoder_attention_heads"],
        )
        _fill(spec, {key.removeprefix("model."): value for key, value in weights.items()})
        spec.config.suppress_ids = generation["suppress_tokens"]
        spec.config.suppress_ids_begin = generation["begin_suppress_tokens"]
        spec.config.lang_ids = sorted(generation.get("lang_to_id", {}).values())
        spec.config.alignment_heads = generation.get("alignment_heads", [])
        tokenizer = json.loads((source / "tokenizer.json").read_bytes())
        added = {token["content"]: token["id"] for token in tokenizer["added_tokens"]}
        ids = tokenizer["model"]["vocab"] | added
        tokens = sorted(ids, key=ids.get)
        # Older tokenizers leave out the timestamps, which come last.
        tokens += [f"<|{step / 50:.2f}|>" for step in range(config["vocab_size"] - len(tokens))]
        spec.register_vocabulary(tokens)
        spec.validate()
        spec.optimize("int8")
    target.mkdir()
    spec.save(str(target))
    return target


def _fill(spec: Any, weights: dict[str, Any]) -> None:
    def linear(layer: Any, *names: str) -> None:
        """Several projections are stacked into one. That of the keys has no bias."""
        parts = [weights[f"{name}.weight"].astype(np.float32) for name in names]
        layer.weight = np.concatenate(parts)
        zeros = np.zeros(len(parts[0]))
        biases = [weights.get(f"{name}.bias", zeros) for name in names]
        layer.bias = np.concatenate(biases, dtype=np.float32)

    def norm(layer: Any, name: str) -> None:
        layer.gamma = weights[f"{name}.weight"].astype(np.float32)
        layer.beta = weights[f"{name}.bias"].astype(np.float32)

    def attention(layer: Any, name: str, *groups: str) -> None:
        norm(layer.layer_norm, f"{name}_layer_norm")
        for projection, group in zip(layer.linear, [*groups, "out"], strict=True):
            linear(projection, *(f"{name}.{part}_proj" for part in group.split()))

    linear(spec.encoder.conv1, "encoder.conv1")
    linear(spec.encoder.conv2, "encoder.conv2")
    # The output layer shares the embeddings' weights. Quantising alters an array in place.
    for tied in (spec.decoder.embeddings, spec.decoder.projection):
        tied.weight = weights["decoder.embed_tokens.weight"].astype(np.float32)
    for side, stack in (("encoder", spec.encoder), ("decoder", spec.decoder)):
        positions = weights[f"{side}.embed_positions.weight"]
        stack.position_encodings.encodings = positions.astype(np.float32)
        norm(stack.layer_norm, f"{side}.layer_norm")
        for number, layer in enumerate(stack.layer):
            name = f"{side}.layers.{number}"
            attention(layer.self_attention, f"{name}.self_attn", "q k v")
            if side == "decoder":
                attention(layer.attention, f"{name}.encoder_attn", "q", "k v")
            norm(layer.ffn.layer_norm, f"{name}.final_layer_norm")
            linear(layer.ffn.linear_0, f"{name}.fc1")
            linear(layer.ffn.linear_1, f"{name}.fc2")
