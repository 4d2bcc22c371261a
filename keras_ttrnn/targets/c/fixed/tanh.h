/* The fit of tanh that exported C and the training passes share. It is for |x| up to 8.3. */

#define TANH_ABOVE(s) /* With s = x * x, tanh(x) is within 5e-7 of x * ABOVE / BELOW. */ \
    (1.0f + s * (0.13425122f + s * (0.0035482827f + s * (2.149402e-05f + s * 1.4628353e-08f))))
#define TANH_BELOW(s) \
    (1.0f + s * (0.4675845f + s * (0.026076572f + s * (0.00033725056f + s * 8.286935e-07f))))
