/* The stored files are format 1 as it was first written. Never make them again. */
#include "data/files.h"

#include "base/memory.h"
#include "data/bundle.h"

#define FIXTURES DK_SOURCE_DIR "/tests/seal/format1/"

static dk_seal seal;

static int set_up(void **state) {
    (void)state;
    dk_public_key owner;
    assert_ok(dk_public_key_derive(FIXTURES "owner.key", &owner));
    assert_ok(dk_seal_agree(FIXTURES "trusted.key", DK_PARTY_TRUSTED, &owner, &seal));
    return 0;
}

static dk_status open_sealed(const char *path, dk_shape wanted, dk_dataset **dataset) {
    dk_dataset_request request = plain_request(path, DK_SPLIT_TRAIN, wanted);
    request.seal = &seal;
    return dk_dataset_open(&request, dataset);
}

/* In each, sample i has the label i % 2 and the level 10 * i throughout. */
static void format_1_still_opens(void **state) {
    (void)state;
    const struct {
        const char *path;
        int side;
        size_t count, names;
    } files[] = {{FIXTURES "photos.sealed", 4, 2, 2}, {FIXTURES "pixels.sealed", 32, 17, 0}};
    for (size_t i = 0; i < DK_COUNT(files); i++) {
        static float sample[32 * 32];
        const int side = files[i].side;
        dk_dataset *dataset = NULL;
        assert_ok(open_sealed(files[i].path, (dk_shape){3, {1, side, side}}, &dataset));
        assert_int_equal(dk_dataset_count(dataset), files[i].count);
        assert_int_equal(dk_dataset_class_names(dataset)->count, files[i].names);
        if (files[i].names)
            assert_string_equal(dk_dataset_class_names(dataset)->names[1], "café");
        for (size_t row = 0; row < files[i].count; row++) {
            assert_int_equal(dk_dataset_label(dataset, row), row % 2);
            assert_ok(dk_dataset_read(dataset, row, sample));
            for (int at = 0; at < side * side; at++)
                require(sample[at] == (float)(10 * row) / 255);
        }
        assert_fails(dk_dataset_check_labels(dataset, 1, -1), DK_ERR_INPUT, "has 2 classes");
        dk_dataset_close(dataset);
    }
}

/* Anyone can seal to a trusted side under a key of their own, so the content is hostile too. */
static void invalid_content_is_refused(void **state) {
    (void)state;
    enum { PHOTOS = DK_BUNDLE_PHOTOS, PIXELS = DK_BUNDLE_PIXELS, FLOATS = DK_BUNDLE_FLOATS };
    const struct {
        dk_bundle_header header;
        uint32_t rest[6];
        size_t words;
        const char *refusal;
    } cases[] = {
        {{1, FLOATS, 1, 0, 1, {1}}, {0, 0}, 2, NULL},
        {{1, FLOATS, 1, 0, 1, {1}}, {0, 0, 0}, 3, "sizes"},
        {{((uint64_t)1 << 61) + 1, FLOATS, 1, 0, 1, {1}}, {0, 0}, 2, "sizes"},
        {{1, FLOATS, 1, 0, 9, {1}}, {0, 0}, 2, "sizes"},
        {{1, FLOATS, 1, 0, 1, {0}}, {0}, 1, "sizes"},
        {{1, 4, 1, 0, 1, {4}}, {0, 0}, 2, "sizes"},
        {{1, PIXELS, 1, 0, 3, {2, 2, 1}}, {0, 0}, 2, "sizes"},
        {{1, FLOATS, 1, 0, 1, {1}}, {1, 0}, 2, "labels"},
        {{1, FLOATS, 1, 4, 1, {1}}, {0x61616161, 0, 0}, 3, "class names"},
        {{1, FLOATS, 1, 0, 1, {1}}, {0, 0x7FC00000}, 2, "numbers"},
        {{1, PHOTOS, 1, 0, 0, {0}}, {0, 7, 0, 0, 5, 0}, 6, "bounds"},
        {{1, PHOTOS, 1, 0, 0, {0}}, {0, 7, 0, 0, 4, 0}, 6, "invalid photos"},
    };
    for (size_t i = 0; i < DK_COUNT(cases); i++) {
        dk_output *output = NULL;
        assert_ok(dk_output_open(scratch("set").text, 0600, &output));
        assert_ok(dk_seal_output(&seal, DK_SEALED_DATASET, output));
        assert_ok(dk_output_write(output, &cases[i].header, sizeof cases[i].header));
        assert_ok(dk_output_write(output, cases[i].rest, cases[i].words * sizeof(uint32_t)));
        assert_ok(dk_output_commit(output));
        dk_output_close(output);

        dk_dataset *dataset = NULL;
        float sample[16];
        const dk_shape wanted = cases[i].header.form == PHOTOS ? (dk_shape){2, {4, 4}} : ANY_SHAPE;
        dk_status status = open_sealed(scratch("set").text, wanted, &dataset);
        if (status == DK_OK)
            status = dk_dataset_read(dataset, 0, sample);
        dk_dataset_close(dataset);
        if (cases[i].refusal)
            assert_fails(status, DK_ERR_INPUT, cases[i].refusal);
        else
            assert_ok(status);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(format_1_still_opens),
        cmocka_unit_test(invalid_content_is_refused),
    };
    return cmocka_run_group_tests(tests, set_up, NULL);
}
