// Numbers as an operator reads them.

const GROUPED = new Intl.NumberFormat("en");

/** @param {number} number */
export const count = (number) => GROUPED.format(number);

/** @type {(number: number, noun: string) => string} */
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/**
 * Small shares get a second decimal, and only an exact zero is shown as 0%.
 * @param {number} fraction
 */
export function percent(fraction) {
  if (fraction === 0) return "0%";
  if (fraction < 0.0001) return "<0.01%";
  return `${(fraction * 100).toFixed(fraction < 0.1 ? 2 : 1)}%`;
}

/** @param {number} seconds */
export function duration(seconds) {
  const whole = Math.max(0, Math.floor(seconds));
  const [minutes, hours] = [Math.floor(whole / 60), Math.floor(whole / 3600)];
  if (hours >= 24) return `${Math.floor(hours / 24)} d ${hours % 24} h`;
  if (hours >= 1) return `${hours} h ${minutes % 60} min`;
  return minutes >= 1 ? `${minutes} min` : `${whole} s`;
}

/** @type {(time: number, now: number) => string} */
export const ago = (time, now) => `${duration(now - time)} ago`;
