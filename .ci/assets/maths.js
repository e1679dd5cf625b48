// Arithmatex leaves each formula between \( and \), or \[ and \]. Without KaTeX it stays as TeX.
if (window.katex) {
  for (const node of document.querySelectorAll(".arithmatex")) {
    const tex = node.textContent.trim().slice(2, -2);
    katex.render(tex, node, { displayMode: node.tagName === "DIV", throwOnError: false });
  }
}
