import numpy as np
import pytest
from sklearn.svm import SVC

from bids_stereo.analysis.decoding.svm import predict


@pytest.mark.parametrize("features", [3, 200])
@pytest.mark.parametrize("c", [0.001, 1.0])
@pytest.mark.parametrize("sizes", [(30, 30), (45, 12), (10, 20, 0, 15, 10)])
def test_predictions_are_those_of_libsvm(features, c, sizes):
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    train = rng.standard_normal((len(labels), features)) + 0.3 * labels[:, None]
    train[1] = train[0]
    test = rng.standard_normal((400, features)) + 0.3
    labellings = np.array([labels, rng.permutation(labels)])
    ours = predict(train @ train.T, test @ train.T, labellings, c)
    for own, labelling in zip(ours, labellings, strict=True):
        peer = SVC(kernel="linear", C=c, class_weight="balanced").fit(train, labelling)
        assert np.mean(own == peer.predict(test)) >= 0.99
