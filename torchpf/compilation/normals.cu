template <typename T> T threefry_normal(T element, T position, T member, T key0, T key1) {
    /* The first or second `member` of a pair of `normal_pairs` in threefry.py, as its bits.
       torch reads the name from the first line, and gives every argument the type int32. */
    const unsigned rotations[8] = {13, 15, 26, 6, 17, 29, 16, 24};
    const unsigned keys[3] = {unsigned(key0), unsigned(key1), unsigned(key0 ^ key1) ^ 0x1BD11BDAu};
    unsigned first = unsigned(element) + keys[0], second = unsigned(position) + keys[1];
#pragma unroll
    for (unsigned index = 0; index < 13; index++) {
        const unsigned shift = rotations[index % 8], count = index / 4 + 1;
        first += second;
        second = ((second << shift) | (second >> (32 - shift))) ^ first;
        if (index % 4 == 3) {
            first += keys[count % 3];
            second += keys[(count + 1) % 3] + count;
        }
    }
    const float uniform = (float(first & 0x7FFFFFFFu) + 0.5f) / 2147483648.0f;
    const float angle = float(int(second)) * (3.14159265358979f / 2147483648.0f);
    return __float_as_int(sqrtf(-2.0f * logf(uniform)) * (member ? sinf(angle) : cosf(angle)));
}
