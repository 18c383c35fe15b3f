/* A data set on disk as the samples of a trainer. */
#ifndef DK_CLI_FEED_H
#define DK_CLI_FEED_H

#include "data/augment.h"
#include "data/dataset.h"

#define DK_TARGET_FLAG(value)                                                                      \
    {                                                                                              \
        "target", "NAMES",                                                                         \
            "what to predict: a table's columns (default: target, label or the last), or an .npz " \
            "file's array (default: y)",                                                           \
            &(value)                                                                               \
    }

typedef struct dk_feed {
    dk_dataset *dataset;
    bool augments, has_masks;
    dk_augment augment, mask_augment;
    dk_examples examples; /* points to the feed, which must not move */
} dk_feed;

/* Close `feed->dataset` whatever the result. */
DK_MUST_USE dk_status dk_feed_open(const dk_dataset_request *request, dk_feed *feed);
/* A target for each pixel moves with its image, and is `border` outside it. */
DK_MUST_USE dk_status dk_feed_augment(dk_feed *feed, int padding, bool flip, float border);

/* Puts the class names, columns and preprocessing in the trained model, for inference to find. */
DK_MUST_USE dk_status dk_feed_annotate(const dk_feed *feed, size_t outputs, dk_trainer *trainer);

#endif
