// Arithmetic, and numbers as people read them.

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
export const sum = (values) => values.reduce((total, value) => total + value, 0);
export const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);

/** The least of 1, 2 or 5 times a power of ten that reaches `value`. */
export function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 5, 10].find((step) => step * power >= value * (1 - 1e-9));
}

const THREE_DIGITS = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });

export const plain = (value) => (value < 1000 ? THREE_DIGITS : WHOLE).format(value);
export const whole = (value) => WHOLE.format(value);
export const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
export const percent = (share) => `${Math.floor(100 * share + 1e-9)}%`;
export const decibels = (value) => `${value.toFixed(1).replace("-", "−")} dB`;
export const seconds = (value) =>
  value < 0.9995 ? `${plain(Math.round(1e5 * value) / 100)} ms` : `${plain(value)} s`;

export function prefixed(value, unit) {
  const power = clamp(Math.floor(Math.log10(value) / 3), 0, 4);
  return `${plain(value / 1000 ** power)} ${["", "k", "M", "G", "T"][power]}${unit}`;
}
