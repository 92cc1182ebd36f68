"""Drawing stands from the canopy: SLIC superpixels, merged by Ward's criterion."""
