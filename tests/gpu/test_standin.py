"""The stand-ins refuse what the hardware refuses. Otherwise the other tests here would show nothing."""

import numpy as np
import pytest
import torch

import standin


def test_tensors_stay_where_they_are_put(card):
    here = torch.ones(3)
    there = here.cuda()
    layer = torch.nn.Linear(3, 2).to("cuda")
    layer(there).sum().backward()
    made = [there[1:], there + torch.tensor(2), here.to(there), there.new_zeros(0), layer.weight.grad]
    assert [str(x.device) for x in made] == ["cuda:0"] * 5
    assert [x.is_cpu for x in (here, there.cpu(), there.to(here), here.copy_(there))] == [True] * 4


@pytest.mark.parametrize(
    "misuse",
    [
        lambda there: there + torch.ones(3),
        lambda there: torch.ones(3)[there.long()],
        lambda there: there.index_select(0, torch.tensor([0])),
        lambda there: there.long() @ there.long(),
        lambda there: np.asarray(there),
        lambda there: torch.rand(3, generator=torch.Generator(), device=there.device),
    ],
)
def test_cudas_rules_hold(card, misuse):
    with pytest.raises((RuntimeError, TypeError), match=r"same device|not implemented|numpy|generator"):
        misuse(torch.ones(3, device="cuda"))


def test_work_is_counted(card):
    a = torch.ones(4, 5, device="cuda", dtype=torch.float64)
    work = card.count(lambda: (a @ a.T).tolist())
    assert (work.launches, work.waits, work.float64_flops) == (1, 1, 2 * 4 * 5 * 4)
    waiting = [lambda: a[a > 0], a.nonzero, a.cpu, lambda: bool(a[0, 0]), lambda: a[torch.tensor([1])]]
    assert [card.count(call).waits for call in waiting] == [1] * 5


@pytest.mark.parametrize(("capability", "product"), [(75, 4097), (80, 4096)])
def test_tf32_rounds_on_a_card_that_has_it(capability, product, tf32):
    with standin.cuda(capability):
        assert torch.full((1, 1), 4097.0, device="cuda") @ torch.ones(1, 1, device="cuda") == product


def test_mps_refuses_float64_and_the_operators_that_it_lacks():
    with standin.mps():
        there = torch.rand(3, device="mps")
        for misuse in (there.double, lambda: torch.ones(1).double().to("mps")):
            with pytest.raises(TypeError, match="float64"):
                misuse()
        for misuse in (there.logit_, lambda: there.take(there.long())):
            with pytest.raises(NotImplementedError, match="MPS"):
                misuse()


@pytest.mark.skipif(not standin.HAS_TRITON, reason="Triton comes with torch on Linux only")
def test_a_kernel_may_touch_only_its_own_tensors_on_the_card(card):
    from hoptorch.dynamics.pairwise.triton_kernels import settle

    def launch(device, length):
        tensors = [torch.ones(4, 1, device=device) for _ in range(7)]
        settle[(1,)](*tensors, length, 1, TIE_POSITIVE=False, BLOCK_ORDER=32)

    launch("cuda", 4)
    with pytest.raises(Exception, match="illegal memory access"):
        launch("cuda", 5)
    with pytest.raises(ValueError, match="cpu tensor"):
        launch("cpu", 4)
