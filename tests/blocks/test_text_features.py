import numpy as np

from nsm.data.blocks.text_features import TextFeatures

TEXTS = ["my card is lost", "I lost the card", "refund my payment", "payment was refunded", ""]


def test_similar_texts_are_near_and_empty_ones_are_zero():
    features = TextFeatures.fit(TEXTS)
    vectors = features.transform(TEXTS)
    assert np.argmax(vectors @ features.transform(["Refunding paymnet"])[0]) in (2, 3)
    assert not vectors[-1].any()
    assert not features.transform(["", "qqq"]).any()


def test_stored_features_are_the_same_in_any_order():
    stored = TextFeatures.unpack(TextFeatures.fit(TEXTS[::-1]).pack())
    expected = TextFeatures.fit(TEXTS).transform(TEXTS)[1:3]
    np.testing.assert_array_equal(stored.transform(TEXTS[1:3]), expected)
