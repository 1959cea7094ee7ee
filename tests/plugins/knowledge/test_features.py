import torch
from sklearn.linear_model import Ridge
from tensors import batch_for, make, outputs

from stillroom.plugin import Outputs


def test_the_teachers_scale_and_offset_do_not_matter():
    student, teacher = outputs(0), outputs(1, maps=((5, 12, 12), (3, 3, 3)))
    source, batch = make("features", student, teacher), batch_for(student)
    torch.testing.assert_close(
        source(student, teacher.apply(lambda x: 40 * x + 7), batch), source(student, teacher, batch)
    )


def test_each_term_is_1_for_a_student_that_says_nothing():
    student, teacher = outputs(0), outputs(1)
    source = make("features", student, teacher, maps=3)
    for parameter in source.parameters():
        torch.nn.init.zeros_(parameter)
    assert {name: round(term.item(), 6) for name, term in source(student, teacher, batch_for(student)).items()} == {
        "embedding": 1,
        "maps": 6,
    }


def test_priming_is_ridge_regression():
    student = outputs(0, images=200).apply(lambda x: x + 2)
    teacher = Outputs(
        student.logits, student.embedding @ outputs(1, images=12).embedding + outputs(2, images=200).embedding
    )
    source = make("features", student, teacher, maps=0)
    source.prime([(student, teacher)])
    x, y = student.embedding, teacher.embedding - teacher.embedding.mean(0)
    ridge = Ridge(0.05 * 200 * x.var(0, correction=0).mean().item()).fit(x, y / y.square().mean().sqrt())
    torch.testing.assert_close(source.regressors[0](x), torch.from_numpy(ridge.predict(x.numpy())))
