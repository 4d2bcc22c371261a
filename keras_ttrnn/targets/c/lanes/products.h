/* Matrix products. Their shapes are constants where they are inlined, so all tiles unroll.

   Data is (before, rows, after), and a column is one pair of `before` and `after`. A tile of
   `tall` rows and `wide` vectors stays in registers. The last tile of rows overlaps the one before
   it, and the last column is repeated to fill a tile, so that neither needs code of its own. */

typedef struct {
    int before, after;
    int rows, depth; /* Of the result, and of the other operand. */
    int tall, wide;
} shape;

enum { MOST_TALL = 28, MOST_WIDE = 8 };

INLINE int cover(int length, int size) { return (length + size - 1) / size; }

INLINE int first_row(shape s, int tile) { return least(tile * s.tall, s.rows - s.tall); }

INLINE int column_start(shape s, int column, int rows)
{
    column = least(column, s.before * s.after - 1);
    return column / s.after * rows * s.after + column % s.after;
}

/* Lays a matrix out in the order in which `product` reads it. */
INLINE void pack(shape s, float *packed, const float *matrix, int row_stride, int depth_stride)
{
    EACH(tile, cover(s.rows, s.tall)) EACH(k, s.depth) EACH(i, s.tall) {
        *packed++ = matrix[(first_row(s, tile) + i) * row_stride + k * depth_stride];
    }
}

/* Adds what `outer` has summed to a matrix of `rows` by `depth`. */
INLINE void unpack(shape s, float *matrix, int row_stride, int depth_stride, const lanes *sums)
{
    const int width = s.wide * LANES, tiles = cover(s.rows, s.tall);
    EACH(row, s.rows) EACH(block, cover(s.depth, width)) {
        const int tile = row / s.tall, i = row - first_row(s, tile);
        const float *const from =
            (const float *)sums + ((block * tiles + tile) * s.tall + i) * width;
        float *const to = matrix + row * row_stride + block * width * depth_stride;
        EACH(k, least(width, s.depth - block * width)) to[k * depth_stride] += from[k];
    }
}

#if LANES > 1

/* y[b][row][a] is the sum over k of matrix[row][k] x[b][k][a]. */
INLINE void product(shape s, lanes *restrict y, const float *restrict packed,
                    const lanes *restrict x, lanes *restrict spare)
{
    /* Rows that lie a power of two apart would push each other out of the cache. */
    const int copies = s.depth * least(s.after & -s.after, 64) > 512;
    for (int column = 0; column < s.before * s.after; column += s.wide) {
        const lanes *from[MOST_WIDE];
        lanes *to[MOST_WIDE];
        UNROLLED(j, s.wide) {
            from[j] = x + column_start(s, column + j, s.depth);
            to[j] = y + column_start(s, column + j, s.rows);
        }
        if (copies) {
            EACH(k, s.depth) UNROLLED(j, s.wide) spare[k * s.wide + j] = from[j][k * s.after];
        }
        const float *weight = packed;
        EACH(tile, cover(s.rows, s.tall)) {
            lanes sums[MOST_TALL][MOST_WIDE];
            UNROLLED(i, s.tall) UNROLLED(j, s.wide) sums[i][j] = splat(0);
            BY_FOURS(k, s.depth) {
                lanes row[MOST_WIDE];
                UNROLLED(j, s.wide) {
                    row[j] = held(copies ? spare[k * s.wide + j] : from[j][k * s.after]);
                }
                UNROLLED(i, s.tall) UNROLLED(j, s.wide) sums[i][j] += weight[i] * row[j];
                weight += s.tall;
            }
            const int row = first_row(s, tile);
            UNROLLED(i, s.tall) UNROLLED(j, s.wide) to[j][(row + i) * s.after] = sums[i][j];
        }
    }
}

/* Adds u[b][row][a] v[b][k][a] to the sum for `row` and `k`, over all columns and lanes.
   It transposes `v`, so that the sums take no more room than the matrix. */
INLINE void outer(shape s, lanes *restrict all_sums, const lanes *restrict u,
                  const lanes *restrict v, lanes *restrict spare)
{
    const int columns = s.before * s.after, tiles = cover(s.rows, s.tall);
    const int batch = columns % 4 == 0 ? 4 : columns % 3 == 0 ? 3 : 2 - columns % 2;
    for (int column = 0; column < columns; column += batch) {
        lanes *stored = all_sums;
        for (int k = 0; k < s.depth; k += s.wide * LANES) {
            EACH(c, batch) EACH(j, s.wide) {
                const lanes *const from = v + column_start(s, column + c, s.depth);
                lanes block[LANES];
                UNROLLED(l, LANES) block[l] = from[least(k + j * LANES + l, s.depth - 1) * s.after];
                transpose(block);
                UNROLLED(l, LANES) spare[(c * LANES + l) * s.wide + j] = block[l];
            }
            for (int tile = 0; tile < tiles; ++tile, stored += s.tall * s.wide) {
                lanes sums[MOST_TALL][MOST_WIDE];
                UNROLLED(i, s.tall) UNROLLED(j, s.wide) sums[i][j] = stored[i * s.wide + j];
                EACH(c, batch) {
                    const lanes *const top = u + column_start(s, column + c, s.rows);
                    const float *const left = (const float *)(top + first_row(s, tile) * s.after);
                    const lanes *const right = spare + c * LANES * s.wide;
                    BY_FOURS(l, LANES) {
                        lanes row[MOST_WIDE];
                        UNROLLED(j, s.wide) row[j] = held(right[l * s.wide + j]);
                        UNROLLED(i, s.tall) UNROLLED(j, s.wide) {
                            sums[i][j] += left[i * s.after * LANES + l] * row[j];
                        }
                    }
                }
                UNROLLED(i, s.tall) UNROLLED(j, s.wide) stored[i * s.wide + j] = sums[i][j];
            }
        }
    }
}

#else /* The same for one sequence. Vectors run along rows, and weights are packed whole. */

typedef float span __attribute__((vector_size(32), aligned(4)));
enum { SPAN = sizeof(span) / sizeof(float) };

/* c[row][n] += the sum over k of a[row][k] b[k][n]. The two strides are those of `a`. */
typedef struct {
    int rows, depth, columns, row_stride, depth_stride;
} operands;

INLINE void add_tile(operands m, float *c, const float *a, const float *b, int tall, int wide)
{
    span sums[4][MOST_WIDE];
    UNROLLED(i, tall) UNROLLED(j, wide) sums[i][j] = ((span *)(c + i * m.columns))[j];
    BY_FOURS(k, m.depth) UNROLLED(i, tall) UNROLLED(j, wide) {
        sums[i][j] += a[i * m.row_stride + k * m.depth_stride] * ((span *)(b + k * m.columns))[j];
    }
    UNROLLED(i, tall) UNROLLED(j, wide) ((span *)(c + i * m.columns))[j] = sums[i][j];
}

INLINE void add_rows(operands m, float *c, const float *a, const float *b, int tall)
{
    const int wide = tall > 2 ? 3 : 8 / (tall + !tall), spans = m.columns / SPAN;
    const int whole = spans / wide * wide * SPAN;
    for (int n = 0; n < whole; n += wide * SPAN) add_tile(m, c + n, a, b + n, tall, wide);
    add_tile(m, c + whole, a, b + whole, tall, spans % wide);
    EACH(i, tall) EACH(k, m.depth) for (int n = spans * SPAN; n < m.columns; ++n) {
        c[i * m.columns + n] += a[i * m.row_stride + k * m.depth_stride] * b[k * m.columns + n];
    }
}

INLINE void multiply_add(operands m, float *restrict c, const float *restrict a,
                         const float *restrict b)
{
    const int whole = m.rows / 4 * 4;
    for (int i = 0; i < whole; i += 4) add_rows(m, c + i * m.columns, a + i * m.row_stride, b, 4);
    add_rows(m, c + whole * m.columns, a + whole * m.row_stride, b, m.rows % 4);
}

INLINE void product(shape s, float *y, const float *packed, const float *x, float *spare)
{
    memset(y, 0, sizeof(float) * s.before * s.rows * s.after);
    if (s.after == 1) {
        multiply_add((operands){s.before, s.depth, s.rows, s.depth, 1}, y, x, packed);
        return;
    }
    EACH(b, s.before) {
        const operands m = {s.rows, s.depth, s.after, 1, s.rows};
        multiply_add(m, y + b * s.rows * s.after, packed, x + b * s.depth * s.after);
    }
}

INLINE void outer(shape s, float *sums, const float *u, const float *v, float *spare)
{
    if (s.after == 1) {
        multiply_add((operands){s.rows, s.before, s.depth, 1, s.rows}, sums, u, v);
        return;
    }
    EACH(b, s.before) {
        EACH(a, s.after) EACH(k, s.depth) {
            spare[a * s.depth + k] = v[(b * s.depth + k) * s.after + a];
        }
        const operands m = {s.rows, s.after, s.depth, s.after, 1};
        multiply_add(m, sums, u + b * s.rows * s.after, spare);
    }
}

#endif
