// The functions that a map can apply to each element.
#pragma once
#include "common.cuh"

// As map.rs numbers them.
enum Function : unsigned {
    RELU, GELU, SILU, TANH, SIGMOID, LEAKY_RELU, ELU, SOFTPLUS,
    EXP, EXPM1, LOG, LOG1P, SQRT, SQUARE, POW, ABS, SIN, COS, ERF
};

struct Activation {
    Function kind;
    // The slope, alpha or exponent.
    float constant;
};

// In the order of the engine's enum.
enum Arithmetic : unsigned {
    ADD, SUB, MUL, DIV, MINIMUM, MAXIMUM,
    LESS, LESS_EQUAL, GREATER, GREATER_EQUAL, EQUAL, NOT_EQUAL, WHERE, UNLESS
};

__device__ inline float normal_cdf(float x) { return 0.5f * erfcf(-0.70710678f * x); }

__device__ inline float activation(Activation f, float x) {
    switch (f.kind) {
        case RELU: return relu(x);
        case GELU: return x * normal_cdf(x);
        case SILU: return x * sigmoid(x);
        case TANH: return tanhf(x);
        case SIGMOID: return sigmoid(x);
        case LEAKY_RELU: return x > 0.0f ? x : f.constant * x;
        case ELU: return x > 0.0f ? x : f.constant * expm1f(x);
        case SOFTPLUS: return relu(x) + log1pf(expf(-fabsf(x)));
        case EXP: return expf(x);
        case EXPM1: return expm1f(x);
        case LOG: return logf(x);
        case LOG1P: return log1pf(x);
        case SQRT: return sqrtf(x);
        case SQUARE: return x * x;
        case POW: return powf(x, f.constant);
        case ABS: return fabsf(x);
        case SIN: return sinf(x);
        case COS: return cosf(x);
        default: return erff(x);
    }
}

// `at` is the function's result for those whose slope reads that, and else its argument.
__device__ inline float slope(Activation f, float at) {
    switch (f.kind) {
        case GELU: return normal_cdf(at) + at * 0.39894228f * expf(-0.5f * at * at);
        case SILU: return sigmoid(at) * (1.0f + at * (1.0f - sigmoid(at)));
        case TANH: return 1.0f - at * at;
        case SIGMOID: return at * (1.0f - at);
        case LEAKY_RELU: return at > 0.0f ? 1.0f : f.constant;
        case ELU: return at > 0.0f ? 1.0f : f.constant * expf(at);
        case SOFTPLUS: return sigmoid(at);
        case EXP: return at;
        case EXPM1: return at + 1.0f;
        case LOG: return 1.0f / at;
        case LOG1P: return 1.0f / (1.0f + at);
        case SQRT: return 0.5f / at;
        case SQUARE: return 2.0f * at;
        case POW: return f.constant == 0.0f ? 0.0f : f.constant * powf(at, f.constant - 1.0f);
        case ABS: return at > 0.0f ? 1.0f : at < 0.0f ? -1.0f : 0.0f;
        case SIN: return cosf(at);
        case COS: return -sinf(at);
        default: return 1.12837917f * expf(-at * at);
    }
}

// ReLU passes on nothing where it gave zero, even if `dy` is not finite.
__device__ inline float chain(Activation f, float at, float dy) {
    return f.kind != RELU ? dy * slope(f, at) : at > 0.0f ? dy : 0.0f;
}

__device__ inline float arithmetic(Arithmetic f, float a, float b) {
    switch (f) {
        case ADD: return a + b;
        case SUB: return a - b;
        case MUL: return a * b;
        case DIV: return a / b;
        case MINIMUM: return smaller(a, b);
        case MAXIMUM: return larger(a, b);
        case LESS: return a < b;
        case LESS_EQUAL: return a <= b;
        case GREATER: return a > b;
        case GREATER_EQUAL: return a >= b;
        case EQUAL: return a == b;
        case NOT_EQUAL: return a != b;
        default: return (a != 0.0f) == (f == WHERE) ? b : 0.0f;
    }
}

// The two hashes are the CPU's, so that both devices drop the same elements.
__device__ inline Size split_mix(Size state) {
    Size z = state + 0x9e3779b97f4a7c15ull;
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9ull;
    z = (z ^ (z >> 27)) * 0x94d049bb133111ebull;
    return z ^ (z >> 31);
}

__device__ inline Word scramble(Word x) {
    x = (x ^ (x >> 16)) * 0x85ebca6bu;
    x = (x ^ (x >> 13)) * 0xc2b2ae35u;
    return x ^ (x >> 16);
}

__device__ inline float uniform(Size seed, Word key, Size place) {
    Size mixed = split_mix(split_mix(seed) ^ key);
    Word draw = scramble(scramble((Word)mixed + (Word)place) ^ (Word)(mixed >> 32));
    return (float)(draw >> 8) / 16777216.0f;
}
