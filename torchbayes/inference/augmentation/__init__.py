"""Steps of data augmentation."""
