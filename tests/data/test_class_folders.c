#include "files.h"

#include <stdio.h>

static const dk_shape small = {3, {3, 2, 2}};

/* Each photo's level is its expected place. `labels` has a digit for each. */
static void assert_order(const dk_dataset *dataset, const char *labels) {
    assert_int_equal(dk_dataset_count(dataset), strlen(labels));
    for (size_t index = 0; labels[index]; index++) {
        float sample[12];
        assert_ok(dk_dataset_read(dataset, index, sample));
        require(sample[11] == (float)index / 255);
        assert_int_equal(dk_dataset_label(dataset, index), labels[index] - '0');
    }
}

static void keep_line(void *kept, const char *line) {
    (void)snprintf(kept, DK_ERROR_BYTES, "%s", line);
}

static void classes_and_photos_come_in_torchvisions_order(void **state) {
    (void)state;
    write_png("pets/10/a.png", 0);
    write_png("pets/9/a.png", 1);
    write_png("pets/Zebra/B.PNG", 2);
    write_png("pets/Zebra/z.png", 3);
    write_png("pets/Zebra/a/a.png", 4);
    write_png("pets/ant\n/a.png", 5);
    write_png("pets/train/a.png", 6);
    write_png("pets/.ipynb_checkpoints/a.png", 99);
    write_text("pets/__MACOSX/._a.png", "");
    write_text("pets/9/Thumbs.db", "");
    const scratch_path path = scratch("pets");
    char notice[DK_ERROR_BYTES] = "";
    dk_dataset_request request = plain_request(path.text, DK_SPLIT_TRAIN, small);
    request.notice = keep_line;
    request.user = notice;
    dk_dataset *dataset = NULL;
    assert_ok(dk_dataset_open(&request, &dataset));
    assert_order(dataset, "0122234");
    assert_int_equal(dk_dataset_classes(dataset), 5);
    assert_string_equal(dk_dataset_class_names(dataset)->names[3], "ant?");
    require(strstr(notice, "skipped 3 hidden or stray files"));
    assert_fails(dk_dataset_check_labels(dataset, 4, -1), DK_ERR_INPUT,
                 "train/a.png: the label is 4");
    dk_dataset_close(dataset);
}

static void a_test_folder_is_numbered_by_the_training_classes(void **state) {
    (void)state;
    write_png("split/train/cat/a.png", 0);
    write_png("split/train/dog/a.png", 1);
    assert_dataset_refused("split", DK_SPLIT_TEST, small, "no test or val folder");
    write_png("split/Val/dog/a.png", 0);
    dk_dataset *train = open_dataset("split", DK_SPLIT_TRAIN, small), *test = NULL;
    assert_order(train, "01");

    const scratch_path path = scratch("split");
    dk_dataset_request request = plain_request(path.text, DK_SPLIT_TEST, small);
    request.class_names = dk_dataset_class_names(train);
    assert_ok(dk_dataset_open(&request, &test));
    assert_order(test, "1");
    dk_dataset_close(test);
    write_png("split/Val/emu/a.png", 0);
    assert_fails(dk_dataset_open(&request, &test), DK_ERR_INPUT, "emu is not one of the 2 known");
    dk_dataset_close(train);
}

static void a_photo_is_decoded_only_when_it_is_read(void **state) {
    (void)state;
    write_png("lazy/cat/a.png", 0);
    write_png("lazy/cat/b.png", 1);
    cut_file("lazy/cat/b.png", 20);
    dk_dataset *dataset = open_dataset("lazy", DK_SPLIT_TRAIN, small);
    float sample[12];
    assert_fails(dk_dataset_read(dataset, 1, sample), DK_ERR_INPUT, "b.png: the PNG is truncated");
    assert_ok(dk_dataset_read(dataset, 0, sample));
    dk_dataset_close(dataset);
}

static void other_layouts_are_explained(void **state) {
    (void)state;
    write_png("flat/a.png", 0);
    assert_dataset_refused("flat", DK_SPLIT_TRAIN, small, "no class folders");
    assert_dataset_refused("flat/a.png", DK_SPLIT_TRAIN, small, "the file is PNG; a data set is");
    write_png("gap/cat/a.png", 0);
    assert_dataset_refused("gap", DK_SPLIT_TRAIN, (dk_shape){1, {5}}, "not grey or RGB");
    write_text("gap/dog/a.gif", "GIF89a");
    assert_dataset_refused("gap", DK_SPLIT_TRAIN, small,
                           "dog holds no JPEG, PNG, WebP or TIFF photos");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(classes_and_photos_come_in_torchvisions_order),
        cmocka_unit_test(a_test_folder_is_numbered_by_the_training_classes),
        cmocka_unit_test(a_photo_is_decoded_only_when_it_is_read),
        cmocka_unit_test(other_layouts_are_explained),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
