"""Models of timm and transformers on the command line. They are built here, so nothing is downloaded."""

import json
import math
import shutil
import sys

import numpy as np
import pytest
import torch
from PIL import Image
from safetensors.torch import load_file, save_file

from torch_xbar.cli import build_parser
from torch_xbar.cli.inputs.network import Network
from torch_xbar.cli.inputs.text import TextData

transformers, timm = pytest.importorskip("transformers"), pytest.importorskip("timm")

WORDS = ["the", "a", "cell", "wire", "is", "stuck", "drops", "voltage", "on", "off", "and", "<unk>"]
CLASSES = ["owl", "ant", "fox"]
TEXT = "--model ./gpt --data test.txt --train-text train.txt --context 8"
SIZES = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    from tokenizers import Tokenizer, models, pre_tokenizers

    root, rng = tmp_path_factory.mktemp("hub"), np.random.default_rng(0)
    torch.manual_seed(0)
    sizes = {"vocab_size": len(WORDS), "n_positions": 16, "n_embd": 16, "n_layer": 1, "n_head": 1}
    config = transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0, initializer_range=0.3)
    transformers.GPT2LMHeadModel(config).save_pretrained(root / "gpt")
    tokenizer = Tokenizer(models.WordLevel({word: number for number, word in enumerate(WORDS)}, "<unk>"))
    tokenizer.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer).save_pretrained(root / "gpt")
    for name, count in (("test", 83), ("train", 300)):
        (root / f"{name}.txt").write_text(" ".join(rng.choice(WORDS, count)))

    labels = {number: f"{name}, a synonym" for number, name in enumerate(CLASSES)}
    config = transformers.ViTConfig(
        **SIZES, image_size=16, patch_size=8, id2label=labels, initializer_range=1.0
    )
    transformers.ViTForImageClassification(config).save_pretrained(root / "vit")
    settings = {"size": {"height": 16, "width": 16}, "image_mean": [0.2, 0.3, 0.4], "image_std": [0.5] * 3}
    transformers.ViTImageProcessor(**settings).save_pretrained(root / "vit")

    from timm.models._hub import save_for_hf

    own = {"input_size": (3, 32, 32), "crop_pct": 0.8, "mean": (0.1, 0.2, 0.3)}
    model = timm.create_model("test_resnet", num_classes=3, pretrained_cfg_overlay=own)
    save_for_hf(model, root / "timm", model_config={"label_names": CLASSES}, safe_serialization=True)
    for split in ("train", "test"):
        for name in CLASSES:
            (place := root / "animals" / split / name).mkdir(parents=True)
            for number in range(4):
                blobs = Image.fromarray(rng.integers(256, size=(3, 4, 3), dtype=np.uint8))
                blobs.resize((60, 45)).save(place / f"{number}.png")
    return root


@pytest.fixture(autouse=True)
def inside(folder, monkeypatch):
    monkeypatch.chdir(folder)


def edited_copy(folder, tmp_path, name, file, **changes):
    copy = shutil.copytree(folder / name, tmp_path / name)
    (copy / file).write_text(json.dumps(json.loads((copy / file).read_text()) | changes))
    return copy


def test_a_classifier_gets_its_own_preprocessing_and_labels(run, folder):
    model = transformers.AutoModelForImageClassification.from_pretrained("vit").eval()
    processor, files = transformers.AutoImageProcessor.from_pretrained("vit"), folder.glob("animals/test/*/*")
    answers = [
        CLASSES[model(**processor(Image.open(file), return_tensors="pt")).logits.argmax()] == file.parent.name
        for file in files
    ]
    found = run("evaluate --model ./vit --data animals --mitigation auto --budget 0.2 --json").json
    assert found["float"]["correct"] == found["rows"][0]["correct"] == sum(answers)
    data = found["settings"]["data"]
    assert (data["resize"], data["mean"], data["numbering"]) == ([16, 16], [0.2, 0.3, 0.4], "names")
    assert not data["guessed"] and found["rows"][0]["analog_share"] == 1


def test_a_model_of_timm_is_saved_and_opened(run, tmp_path):
    chip = tmp_path / "chip"
    assert run(f"convert --model ./timm --data animals --save {chip}").code == 0
    found = run(f"evaluate --model ./timm --data animals --chip {chip} --json").json
    data = found["settings"]["data"]
    assert (data["image_size"], data["resize"], data["mean"]) == ([32, 32], 40, [0.1, 0.2, 0.3])
    assert found["rows"][0]["loss_points"] == 0 and not data["guessed"]


def test_preprocessing_that_cannot_be_followed_is_not_passed_off_as_the_models(run, folder, tmp_path):
    copy = edited_copy(folder, tmp_path, "vit", "preprocessor_config.json", do_rescale=False)
    assert "guessing how" in run(f"summary --model {copy} --data animals").err


def test_perplexity_is_the_models_own_loss(run):
    model = transformers.AutoModelForCausalLM.from_pretrained("gpt").eval()
    with open("test.txt") as file:
        tokens = torch.tensor(list(map(WORDS.index, file.read().split()))[:80]).view(10, 8)
    found = run(f"evaluate {TEXT} --mitigation none auto --batch-size 3 --json").json
    assert found["float"]["perplexity"] == pytest.approx(math.exp(model(tokens, labels=tokens).loss.item()))
    bare, rescued = (row["over_float"] for row in found["rows"])
    assert abs(rescued - 1) < 0.01 < abs(bare - 1) and found["rows"][1]["analog_share"] == 1
    assert (found["settings"]["images"], found["settings"]["calibration"]) == (10, 37)


@pytest.mark.parametrize(
    ("line", "shown"),
    [
        (f"evaluate {TEXT} --limit 2 --mitigation rs+fit --tune 2", "2 test sequences of 8 tokens"),
        (f"profile {TEXT} --calibration 4", "4 training sequences"),
        (f"summary {TEXT}", "A sample takes"),
        ("summary --model ./gpt --train-text train.txt", "lm_head"),
        (f"sweep {TEXT} --workers 1 --mitigation rs+fit --tune 2", "scored by perplexity"),
        (f"sweep {TEXT} --workers 1 --plot plot.png --against energy", "scored by perplexity"),
        ("convert --model ./gpt --train-text train.txt --save gpt.chip", "18 training sequences"),
    ],
)
def test_every_command_takes_a_language_model(run, line, shown):
    outcome = run(line)
    assert outcome.code == 0 and shown in outcome.out and "no plot" not in outcome.err, outcome.err


def test_every_sequence_starts_with_the_tokenizers_mark(tmp_path, folder):
    from tokenizers import processors

    copy = edited_copy(folder, tmp_path, "gpt", "config.json")
    tokenizer = transformers.AutoTokenizer.from_pretrained(copy, bos_token="<unk>")
    template = processors.TemplateProcessing(single="<unk> $A", special_tokens=[("<unk>", 11)])
    tokenizer.backend_tokenizer.post_processor = template
    args = build_parser().parse_args(["evaluate", "--data", "test.txt", "--context", "8"])
    model = transformers.AutoModelForCausalLM.from_pretrained(copy)
    tokens = TextData(args, Network("gpt", model, tokenizer=tokenizer)).test_samples().tokens
    words = (folder / "test.txt").read_text().split()
    assert (tokens[:, 0] == 11).all() and tokens[:, 1:].flatten().tolist() == list(
        map(WORDS.index, words[:77])
    )


def test_what_would_give_a_false_perplexity_is_refused(run, tmp_path):
    config = transformers.BertConfig(**SIZES, vocab_size=12, initializer_range=1.0)
    transformers.BertLMHeadModel(config).save_pretrained(tmp_path / "bert")
    run(f"evaluate --model {tmp_path / 'bert'} --data test.txt").assert_one_error("looks at later tokens")
    config = transformers.GemmaConfig(**SIZES, vocab_size=12, num_key_value_heads=1, head_dim=8)
    transformers.GemmaForCausalLM(config).save_pretrained(tmp_path / "gemma")
    run(f"evaluate --model {tmp_path / 'gemma'} --data test.txt").assert_one_error("has no tokenizer")


def test_a_checkpoint_keeps_the_models_labels(run, tmp_path):
    model = transformers.AutoModelForImageClassification.from_pretrained("vit")
    torch.save(model.state_dict(), tmp_path / "same.pt")
    found = run(f"evaluate --model ./vit --checkpoint {tmp_path / 'same.pt'} --data animals --json").json
    assert found["settings"]["data"]["numbering"] == "names"


def test_the_test_text_never_calibrates(run):
    assert "uncalibrated" in run("evaluate --model ./gpt --data test.txt").err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("evaluate --model ./gpt", "give a text file as --data"),
        ("evaluate --model ./gpt --data animals", "animals is not a text file"),
        ("evaluate --model ./gpt --data test.txt --train-text test.txt", "must not be calibrated on that"),
        ("evaluate --model ./gpt --data gpt/model.safetensors", "binary file"),
        ("evaluate --model ./gpt --data test.txt --context 17", "more than the 16 tokens"),
        (f"evaluate {TEXT} --calibration 0", "--train-text has no effect"),
        (f"evaluate {TEXT} --mean 0.5", "--mean has no effect"),
        ("convert --model ./gpt --data test.txt --save chip", "as --train-text"),
        ("evaluate --model ./vit --data animals --context 8", "--context has no effect"),
        ("evaluate --model ./animals", "config.json"),
        ("evaluate --model ./absent", "neither a folder nor a name"),
    ],
)
def test_bad_input_gets_one_line(run, line, cause):
    run(line).assert_one_error(cause)


def test_code_in_a_repository_is_not_run(run, folder, tmp_path):
    own = {"AutoConfig": "own.Config", "AutoModelForCausalLM": "own.Model"}
    copy = edited_copy(folder, tmp_path, "gpt", "config.json", model_type="own", auto_map=own)
    (copy / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    run(f"summary --model {copy}").assert_one_error("never run")
    assert not (tmp_path / "ran").exists()


def test_other_kinds_and_missing_weights_are_named(run, folder, tmp_path):
    copy = edited_copy(folder, tmp_path, "gpt", "config.json", architectures=["GPT2Model"])
    run(f"summary --model {copy}").assert_one_error("is a GPT2Model")
    copy = edited_copy(folder, tmp_path, "vit", "config.json", num_hidden_layers=2)
    assert "RANDOM WEIGHTS" in run(f"summary --model {copy}").out


def test_missing_weights_are_random_only_in_a_chip_that_was_made_of_them(run, folder, tmp_path):
    copy = edited_copy(folder, tmp_path, "vit", "config.json", num_hidden_layers=2)
    whole = transformers.ViTForImageClassification(transformers.ViTConfig.from_pretrained(copy))
    torch.save(whole.state_dict(), tmp_path / "whole.pt")
    chip = tmp_path / "chip.safetensors"
    for checkpoint in ("", f"--checkpoint {tmp_path / 'whole.pt'}"):
        chip.unlink(missing_ok=True)
        run(f"convert --model {copy} {checkpoint} --save {chip}")
        heading = run(f"summary --model {copy} --chip {chip}").out
        assert "chip.safetensors" in heading and ("RANDOM WEIGHTS" in heading) == (not checkpoint)


@pytest.mark.parametrize("key", ["classifier.bias", "vit.layernorm.weight", "vit.embeddings.cls_token"])
def test_a_chip_that_lacks_any_one_parameter_is_called_random(run, folder, tmp_path, key):
    copy, chip = shutil.copytree(folder / "vit", tmp_path / "vit"), tmp_path / "chip.safetensors"
    state = load_file(copy / "model.safetensors")
    del state[key]
    save_file(state, copy / "model.safetensors")
    run(f"convert --model {copy} --save {chip}")
    assert run(f"summary --model {copy} --chip {chip} --json").json["settings"]["random_weights"] == [key]


def test_a_language_models_own_file_is_a_checkpoint(run):
    own, given = (
        run(f"evaluate {TEXT} {option} --json").json for option in ("", "--checkpoint gpt/model.safetensors")
    )
    assert given["float"] == own["float"] and given["settings"]["checkpoint"].endswith("model.safetensors")


@pytest.mark.parametrize(("package", "model"), [("timm", "./timm"), ("huggingface_hub", "owner/name")])
def test_a_missing_package_names_the_extra(run, monkeypatch, package, model):
    monkeypatch.setitem(sys.modules, package, None)
    run(f"summary --model {model}").assert_one_error(f"needs {package}: pip install {package}")


@pytest.mark.parametrize(("status", "cause"), [(404, "has no model of that name"), (None, "cannot reach")])
def test_an_unknown_name_is_told_from_no_network(run, monkeypatch, status, cause):
    def fail(*_):
        error = OSError("first line\nsecond line")
        error.response = status and type("Response", (), {"status_code": status})
        raise error

    monkeypatch.setattr("huggingface_hub.hf_hub_download", fail)
    run("summary --model owner/name").assert_one_error(cause)
