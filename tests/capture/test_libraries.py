"""Small models of transformers, timm, peft and torchao, with random weights."""

import pytest
import torch
from helpers import PERFECT, assert_near, names
from torch import nn

import torch_xbar as xb

pytestmark = pytest.mark.filterwarnings("error::UserWarning:torch_xbar")

SIZES = {"vocab_size": 50, "hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
DECODER = SIZES | {"intermediate_size": 24, "num_key_value_heads": 1}
LANGUAGE_MODELS = {
    "gpt2": ("gpt2", SIZES | {"bos_token_id": 0, "eos_token_id": 0}),
    "llama": ("llama", DECODER),
    "mixtral": ("mixtral", DECODER),
    "mixtral by loop": ("mixtral", DECODER | {"experts_implementation": "eager"}),
    "mixtral by gather": ("mixtral", DECODER | {"experts_implementation": "batched_mm"}),
}


def language_model(name):
    transformers = pytest.importorskip("transformers")
    kind, options = LANGUAGE_MODELS[name]
    config = transformers.AutoConfig.for_model(kind, initializer_range=0.2, **options)
    return transformers.AutoModelForCausalLM.from_config(config).eval()


@pytest.mark.long
@pytest.mark.parametrize("with_data", [False, True])
@pytest.mark.parametrize("name", LANGUAGE_MODELS)
@torch.no_grad()
def test_language_models(name, with_data, tmp_path):
    model, tokens = language_model(name), torch.randint(50, (3, 9))
    data = [{"input_ids": tokens[:1, :2]}] if with_data else None
    chip = xb.convert(model, PERFECT, calibration=data)
    assert_near(chip(tokens).logits, model(tokens).logits)
    assert xb.summary(chip).analog_share == xb.summary(chip, tokens).analog_share == 1
    options = {"max_new_tokens": 3, "do_sample": False, "pad_token_id": 0, "attention_mask": torch.ones(3, 9)}
    assert torch.equal(chip.generate(tokens, **options), model.generate(tokens, **options))
    xb.save(chip, tmp_path / "chip")
    assert torch.equal(xb.load(model, tmp_path / "chip")(tokens).logits, chip(tokens).logits)


def test_save_pretrained_is_refused_before_it_writes(tmp_path):
    model = language_model("gpt2")
    chip = xb.convert(model)
    xb.save(chip, tmp_path / "chip")
    for part in (chip, chip.transformer, xb.load(model, tmp_path / "chip"), xb.age(chip)):
        with pytest.raises(RuntimeError, match=r"torch_xbar\.save"):
            part.save_pretrained(tmp_path / "folder")
    assert not (tmp_path / "folder").exists()


@pytest.mark.parametrize(
    "name",
    [
        "test_nfnet",
        "tf_mobilenetv3_small_minimal_100",
        pytest.param("dm_nfnet_f0", marks=pytest.mark.slow),
        pytest.param("tf_efficientnet_b0", marks=pytest.mark.slow),
        pytest.param("resnetv2_50x1_bit", marks=pytest.mark.slow),
    ],
)
@torch.no_grad()
def test_timm_models(name):
    timm = pytest.importorskip("timm")
    model, x = timm.create_model(name, num_classes=10).eval(), torch.randn(2, 3, 33, 33)
    for key, parameter in model.named_parameters():
        if key.endswith("gain"):  # they start at zero, which would hide their layers
            parameter.fill_(0.5)
    chip = xb.convert(model, PERFECT, mitigation="none")
    assert_near(chip(x), model(x), 1e-3)
    assert len(names(chip)) == sum(
        isinstance(module, nn.Linear | nn.Conv1d | nn.Conv2d) for module in model.modules()
    )
    assert xb.summary(chip).analog_share == 1


@pytest.mark.parametrize("target", ["self_attn", "out_proj", "linear1"])
@torch.no_grad()
def test_lora_works_or_is_refused_at_conversion(target):
    peft = pytest.importorskip("peft")
    base, x = nn.Sequential(nn.TransformerEncoderLayer(8, 2, 16)), torch.randn(5, 2, 8)
    model = peft.get_peft_model(
        base, peft.LoraConfig(r=2, target_modules=[target], init_lora_weights=False)
    ).eval()
    expected = model(x)
    if target == "self_attn":
        with pytest.raises(ValueError, match="merge_and_unload"):
            xb.convert(model)
        model = model.merge_and_unload()
    assert_near(xb.convert(model, PERFECT, example=[x])(x), expected)


@torch.no_grad()
def test_quantised_tensor_subclasses(tmp_path):
    quantization = pytest.importorskip("torchao.quantization")
    model, x = nn.Sequential(nn.Linear(32, 16), nn.ReLU(), nn.Linear(16, 4)), torch.randn(20, 32)
    quantization.quantize_(model, quantization.Int8WeightOnlyConfig())
    assert type(model[0].weight) is not nn.Parameter
    chip = xb.convert(model, PERFECT, calibration=x)
    assert_near(chip(x), model(x))
    xb.save(chip, tmp_path / "chip")
    assert names(chip) == ["0", "2"] and torch.equal(xb.load(model, tmp_path / "chip")(x), chip(x))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_weights_out_of_sight_are_counted():
    model = nn.Sequential(torch.jit.script(nn.Linear(6, 10)), nn.Linear(10, 4))
    with pytest.warns(UserWarning, match=r"60\.0% of the matrix weights stay digital"):
        chip = xb.convert(model)
    assert (
        xb.summary(chip).analog_share
        == xb.summary(chip, torch.randn(3, 6)).analog_share
        == pytest.approx(0.4)
    )


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_quantisation_aware_model_that_still_observes():
    quantization = pytest.importorskip("torch.ao.quantization")
    model, x = nn.Sequential(nn.Linear(16, 16), nn.ReLU(), nn.Linear(16, 4)), torch.randn(8, 16)
    model.qconfig = quantization.QConfig(nn.Identity, quantization.default_weight_fake_quant)
    model = quantization.prepare_qat(model)
    model(x)
    model[0].weight.data *= 1.5  # as training does, which the observer follows only slowly
    chip = xb.convert(model, PERFECT)
    assert_near(chip(x), model(x))
    assert len(names(chip)) == 2 and torch.equal(chip(x), chip(x))
