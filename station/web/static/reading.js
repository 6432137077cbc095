// The moment after something is asked, in which no answer is taken. Its buttons are dimmed meanwhile.

export class ReadingTime {
  #timer;

  /** `node` is the button, or holds the buttons. */
  constructor(ms, node) {
    this.ms = ms;
    this.node = node;
  }

  start() {
    clearTimeout(this.#timer);
    this.node.ariaDisabled = "true";
    this.#timer = setTimeout(() => (this.node.ariaDisabled = null), this.ms);
  }

  get over() {
    return this.node.ariaDisabled !== "true";
  }
}
