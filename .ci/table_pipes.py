"""An MkDocs hook. GitHub needs a pipe in a table escaped, but MkDocs would show the escape."""


def on_page_content(html: str, **_: object) -> str:
    return html.replace("%\\|%", "%|%").replace(" \\| ", " | ")
